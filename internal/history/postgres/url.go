package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

const defaultConnectTimeout = 5 * time.Second

// errURL does not quote the URL or the parser's error, because either may contain the password.
var errURL = errors.New("--postgres-url must look like postgres://user:password@host:5432/database?sslmode=require, " +
	"with valid parameters, and with characters such as @ / ? # % in the password percent-encoded")

func parseURL(url string) (*pgxpool.Config, error) {
	url = strings.TrimSpace(url)
	scheme, rest, _ := strings.Cut(url, "://")
	if scheme != "postgres" && scheme != "postgresql" {
		return nil, errURL
	}
	// With these characters unescaped, a part of the password would be taken for the host or the database, and be logged.
	if at := strings.LastIndexByte(rest, '@'); at >= 0 && strings.ContainsAny(rest[:at], "@/?#") {
		return nil, errURL
	}
	config, err := pgxpool.ParseConfig(url)
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("--postgres-url names a file that cannot be read: %w", file)
	}
	if err != nil {
		return nil, errURL
	}
	conn := config.ConnConfig
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, defaultConnectTimeout)
	conn.RuntimeParams["application_name"] = cmp.Or(conn.RuntimeParams["application_name"], "ringback")
	config.BeforeConnect = func(_ context.Context, next *pgx.ConnConfig) error {
		// Parsing reads the certificates and the password file again. While they are being replaced, the old ones are used.
		if current, err := pgx.ParseConfig(url); err == nil {
			next.TLSConfig, next.Fallbacks, next.Password = current.TLSConfig, current.Fallbacks, current.Password
		}
		return nil
	}
	return config, nil
}

// Addrs returns the servers in url, each as host:port.
func Addrs(url string) ([]string, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	conn := config.ConnConfig
	addrs := []string{net.JoinHostPort(conn.Host, strconv.Itoa(int(conn.Port)))}
	for _, other := range conn.Fallbacks {
		addrs = append(addrs, net.JoinHostPort(other.Host, strconv.Itoa(int(other.Port))))
	}
	return slices.Compact(addrs), nil
}

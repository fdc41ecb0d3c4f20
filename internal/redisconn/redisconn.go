// Package redisconn makes a Redis client from a URL:
//
//	redis[s]://[user:password@]host[:port][/DB]
//	redis[s]+sentinel://[user:password@]host[:port],host[:port]/MASTER[/DB][?sentinel_username=…&sentinel_password=…]
//	redis[s]+cluster://[user:password@]host[:port],host[:port]
//
// No error repeats any part of the URL, since a password with a stray character can end up in any of them.
package redisconn

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/ringback-dev/ringback/internal/api/lenient"
)

// Open returns a client that connects when it is first used, and gives up within seconds while Redis is away.
// caFile, if it is not empty, holds more roots to trust.
func Open(url, caFile string) (redis.UniversalClient, error) {
	to, err := parse(url)
	if err != nil {
		return nil, err
	}
	options := to.options
	if to.secure {
		if options.TLSConfig, err = trust(caFile); err != nil {
			return nil, err
		}
	} else if caFile != "" {
		return nil, errors.New("--redis-ca-file needs a URL that starts with rediss")
	}
	options.DialTimeout, options.DialerRetries = time.Second, 1
	options.ReadTimeout, options.WriteTimeout, options.PoolTimeout = 2*time.Second, 2*time.Second, 2*time.Second
	options.MaxRetries, options.ContextTimeoutEnabled = 1, true
	options.DisableIdentity = true
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}

	logging.Disable() // Callers log the errors that they get.
	return redis.NewUniversalClient(&options), nil
}

// Addrs lists the servers that url names, each as host:port.
func Addrs(url string) ([]string, error) {
	to, err := parse(url)
	return to.options.Addrs, err
}

func trust(caFile string) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if caFile == "" {
		return config, nil
	}
	roots, err := lenient.File(caFile)
	if err != nil {
		return nil, fmt.Errorf("--redis-ca-file: %w", err)
	}
	if config.RootCAs, err = x509.SystemCertPool(); err != nil {
		config.RootCAs = x509.NewCertPool()
	}
	if !config.RootCAs.AppendCertsFromPEM(roots) {
		return nil, fmt.Errorf("--redis-ca-file: %s holds no PEM certificate", caFile)
	}
	return config, nil
}

package config

import (
	"fmt"
	"net"
	"strconv"
	"strings"
)

// ListenAddr returns the host:port form of an address to listen on. It also accepts a port alone, which means that port
// on 127.0.0.1, and a URL without TLS or a path, such as http://localhost:7411.
func ListenAddr(text string) (string, error) {
	addr, err := stripURL(text)
	if err != nil || addr == "" {
		return "", err
	}
	if _, _, err := net.SplitHostPort(addr); err != nil {
		return "", notAddress(text)
	}
	return addr, nil
}

// DialTarget returns the gRPC target for an address, or for several separated by commas. It accepts the forms that
// ListenAddr does. It leaves a host without a port, and gRPC's own forms such as dns:///name:port, unchanged.
func DialTarget(text string) (string, error) {
	addrs := strings.Split(text, ",")
	for i, addr := range addrs {
		switch scheme, _, _ := strings.Cut(strings.TrimSpace(addr), ":"); scheme {
		case "dns", "unix", "unix-abstract", "passthrough":
			continue
		}
		var err error
		addrs[i], err = stripURL(addr)
		if err != nil {
			return "", err
		}
	}
	return strings.Join(addrs, ","), nil
}

// stripURL removes the scheme and the final slash from an address, and adds the loopback host to a port.
func stripURL(text string) (string, error) {
	addr := strings.TrimSpace(text)
	scheme, rest, isURL := strings.Cut(addr, "://")
	if isURL {
		switch strings.ToLower(scheme) {
		case "http", "grpc", "tcp", "nats":
			addr = strings.TrimSpace(strings.TrimSuffix(rest, "/"))
		case "https", "grpcs", "tls":
			// Dropping the scheme would silently turn off the TLS that the user asked for.
			return "", fmt.Errorf("%w. TLS has its own flags, such as --grpc-ca-file and --grpc-cert-file", notAddress(text))
		default:
			return "", notAddress(text)
		}
	}
	if _, err := strconv.ParseUint(addr, 10, 16); err == nil {
		return "127.0.0.1:" + addr, nil
	}
	onlyDigits := addr != "" && strings.Trim(addr, "0123456789") == ""
	if onlyDigits || isURL && !strings.Contains(addr, ":") || strings.ContainsAny(addr, "/@? ") {
		return "", notAddress(text)
	}
	return addr, nil
}

func notAddress(text string) error {
	if strings.Contains(text, "@") {
		text = "…" + text[strings.LastIndex(text, "@"):] // What precedes it may be a password.
	}
	return fmt.Errorf("%.100q is not an address: write it as host:port, such as 127.0.0.1:7410", text)
}

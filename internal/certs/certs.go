// Package certs loads certificates from PEM files, and loads them again when the files change. Every TLS client and
// server asks it for the current certificates at each handshake, so a renewal needs no restart. Connections that are
// already open are not affected.
package certs

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"

	"github.com/ringback-dev/ringback/internal/api/lenient"
)

// KeyPair loads a certificate and its key, which were given with the flags --NAME-cert-file and --NAME-key-file. It
// returns nil if both paths are empty.
func KeyPair(name, certFile, keyFile string, logger *slog.Logger) (*Reloading[tls.Certificate], error) {
	certFlag, keyFlag := "--"+name+"-cert-file", "--"+name+"-key-file"
	switch {
	case certFile == "" && keyFile == "":
		return nil, nil
	case certFile == "" || keyFile == "":
		return nil, fmt.Errorf("give %s and %s together", certFlag, keyFlag)
	}
	return Load([]string{certFile, keyFile}, logger, func() (*tls.Certificate, error) {
		certPEM, err := lenient.File(certFile)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", certFlag, err)
		}
		keyPEM, err := lenient.File(keyFile)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", keyFlag, err)
		}
		certificate, err := tls.X509KeyPair(certPEM, keyPEM)
		if err != nil {
			return nil, fmt.Errorf("%s and %s: %w", certFlag, keyFlag, err)
		}
		return &certificate, nil
	})
}

// Roots loads the root certificates in a file, which was given with the flag. It returns nil if the path is empty.
func Roots(flag, file string, logger *slog.Logger) (*Reloading[x509.CertPool], error) {
	return loadRoots(flag, file, logger, x509.NewCertPool)
}

// SystemRootsAnd is like Roots, but the pool also holds the system's roots.
func SystemRootsAnd(flag, file string, logger *slog.Logger) (*Reloading[x509.CertPool], error) {
	return loadRoots(flag, file, logger, func() *x509.CertPool {
		pool, err := x509.SystemCertPool()
		if err != nil {
			return x509.NewCertPool()
		}
		return pool
	})
}

func loadRoots(flag, file string, logger *slog.Logger, base func() *x509.CertPool) (*Reloading[x509.CertPool], error) {
	if file == "" {
		return nil, nil
	}
	return Load([]string{file}, logger, func() (*x509.CertPool, error) {
		pem, err := lenient.File(file)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
		pool := base()
		if !pool.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s: %s holds no PEM certificate", flag, file)
		}
		return pool, nil
	})
}

// ClientConfig returns the configuration for one outgoing connection. Without roots, it trusts the system's.
func ClientConfig(own *Reloading[tls.Certificate], roots *Reloading[x509.CertPool]) *tls.Config {
	config := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots.Current()}
	if own != nil {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return own.Current(), nil
		}
	}
	return config
}

// ServerConfig returns the configuration for a listener. With clientRoots, it requires a client certificate.
func ServerConfig(own *Reloading[tls.Certificate], clientRoots *Reloading[x509.CertPool]) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			config := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{*own.Current()}}
			if clientRoots != nil {
				config.ClientCAs, config.ClientAuth = clientRoots.Current(), tls.RequireAndVerifyClientCert
				// A resumed session must not outlive the root that its certificate came from.
				config.SessionTicketsDisabled = true
			}
			return config, nil
		},
	}
}

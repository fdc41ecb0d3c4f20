package api

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ringback-dev/ringback/internal/api/lenient"
)

// TLS names the PEM files for one side of a gRPC connection. If none is set, the connection is not encrypted.
type TLS struct {
	// CAFile holds the roots that the peer's certificate must chain to. On a server, setting it requires clients to
	// present a certificate.
	CAFile            string
	CertFile, KeyFile string
}

// Server returns the transport credentials for a server.
func (t TLS) Server() (credentials.TransportCredentials, error) {
	if t == (TLS{}) {
		return insecure.NewCredentials(), nil
	}
	if t.CertFile == "" {
		return nil, errors.New("TLS for gRPC needs --grpc-cert-file and --grpc-key-file")
	}
	config, roots, err := t.load()
	if err != nil {
		return nil, err
	}
	if roots != nil {
		config.ClientCAs, config.ClientAuth = roots, tls.RequireAndVerifyClientCert
	}
	return credentials.NewTLS(config), nil
}

// Client returns the transport credentials for a client. Without a CAFile, it trusts the system's roots.
func (t TLS) Client() (credentials.TransportCredentials, error) {
	if t == (TLS{}) {
		return insecure.NewCredentials(), nil
	}
	config, roots, err := t.load()
	if err != nil {
		return nil, err
	}
	config.RootCAs = roots
	return credentials.NewTLS(config), nil
}

func (t TLS) load() (config *tls.Config, roots *x509.CertPool, err error) {
	config = &tls.Config{MinVersion: tls.VersionTLS12}
	if t.CertFile != "" || t.KeyFile != "" {
		chain, chainErr := lenient.File(t.CertFile)
		key, keyErr := lenient.File(t.KeyFile)
		certificate, err := tls.X509KeyPair(chain, key)
		if err := cmp.Or(chainErr, keyErr, err); err != nil {
			return nil, nil, fmt.Errorf("--grpc-cert-file and --grpc-key-file: %w", err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	if t.CAFile != "" {
		pem, err := lenient.File(t.CAFile)
		if err != nil {
			return nil, nil, err
		}
		roots = x509.NewCertPool()
		if !roots.AppendCertsFromPEM(pem) {
			return nil, nil, fmt.Errorf("%s holds no PEM certificate", t.CAFile)
		}
	}
	return config, roots, nil
}

package redisconn

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/ringback-dev/ringback/internal/api/lenient"
)

// TLS names the PEM files for a rediss URL. All of them are optional.
type TLS struct {
	// CAFile holds root certificates to trust in addition to the system's.
	CAFile string
	// CertFile and KeyFile hold a client certificate, which Redis requires unless it has `tls-auth-clients no`.
	CertFile, KeyFile string
}

func (t TLS) config() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.CertFile != "" || t.KeyFile != "" {
		if _, err := t.certificate(); err != nil {
			return nil, err
		}
		// The files are read for each connection, so that a renewed certificate is used without a restart.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return t.certificate()
		}
	}
	if t.CAFile == "" {
		return config, nil
	}
	roots, err := lenient.File(t.CAFile)
	if err != nil {
		return nil, fmt.Errorf("--redis-ca-file: %w", err)
	}
	config.RootCAs, err = x509.SystemCertPool()
	if err != nil {
		config.RootCAs = x509.NewCertPool()
	}
	if !config.RootCAs.AppendCertsFromPEM(roots) {
		return nil, fmt.Errorf("--redis-ca-file: %s holds no PEM certificate", t.CAFile)
	}
	return config, nil
}

func (t TLS) certificate() (*tls.Certificate, error) {
	if t.CertFile == "" || t.KeyFile == "" {
		return nil, errors.New("give --redis-cert-file and --redis-key-file together")
	}
	certPEM, err := lenient.File(t.CertFile)
	if err != nil {
		return nil, fmt.Errorf("--redis-cert-file: %w", err)
	}
	keyPEM, err := lenient.File(t.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("--redis-key-file: %w", err)
	}
	certificate, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return nil, fmt.Errorf("--redis-cert-file and --redis-key-file: %w", err)
	}
	return &certificate, nil
}

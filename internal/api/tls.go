package api

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ringback-dev/ringback/internal/certs"
)

// TLS names the PEM files for one side of a gRPC connection. If none is set, the connection is not encrypted. Each new
// connection uses the files as they are then.
type TLS struct {
	// CAFile holds the roots that the peer's certificate must chain to. On a server, setting it requires clients to
	// present a certificate.
	CAFile            string
	CertFile, KeyFile string
}

// Server returns the transport credentials for a server.
func (t TLS) Server(logger *slog.Logger) (credentials.TransportCredentials, error) {
	if t == (TLS{}) {
		return insecure.NewCredentials(), nil
	}
	if t.CertFile == "" {
		return nil, errors.New("TLS for gRPC needs --grpc-cert-file and --grpc-key-file")
	}
	own, keyPairErr := certs.KeyPair("grpc", t.CertFile, t.KeyFile, logger)
	roots, rootsErr := certs.Roots("--grpc-client-ca-file", t.CAFile, logger)
	if err := errors.Join(keyPairErr, rootsErr); err != nil {
		return nil, err
	}
	return credentials.NewTLS(certs.ServerConfig(own, roots)), nil
}

// Client returns the transport credentials for a client. Without a CAFile, it trusts the system's roots. logger may be
// nil.
func (t TLS) Client(logger *slog.Logger) (credentials.TransportCredentials, error) {
	if t == (TLS{}) {
		return insecure.NewCredentials(), nil
	}
	own, keyPairErr := certs.KeyPair("grpc", t.CertFile, t.KeyFile, logger)
	roots, rootsErr := certs.Roots("--grpc-ca-file", t.CAFile, logger)
	if err := errors.Join(keyPairErr, rootsErr); err != nil {
		return nil, err
	}
	return reloadingClient{credentials.NewTLS(nil), own, roots}, nil
}

// reloadingClient makes a new tls.Config for each connection, because a client's has no callback for its roots.
type reloadingClient struct {
	credentials.TransportCredentials
	own   *certs.Reloading[tls.Certificate]
	roots *certs.Reloading[x509.CertPool]
}

func (c reloadingClient) ClientHandshake(
	ctx context.Context, authority string, conn net.Conn,
) (net.Conn, credentials.AuthInfo, error) {
	return credentials.NewTLS(certs.ClientConfig(c.own, c.roots)).ClientHandshake(ctx, authority, conn)
}

func (c reloadingClient) Clone() credentials.TransportCredentials { return c }

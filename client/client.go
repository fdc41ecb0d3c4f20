// Package client is a Go client for Ringback.
//
// [New] connects and authenticates, [Client.Publish] publishes an event and retries safely, and [All] iterates over a
// list. Every other call is made through the generated clients in the fields of [Client]. Their messages are in package
// [github.com/ringback-dev/ringback/proto/ringback/v1]. Use [google.golang.org/grpc/status.Code] to classify an error.
package client

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// maxResponse replaces gRPC's default of 4 MiB, which a page of a list can exceed.
const maxResponse = 1 << 30

// Config says where Ringback is and how to authenticate to it. Later releases may add fields.
type Config struct {
	// Addr is the gRPC address of `ringback up` or of the ingest service, as host:port. If the host has several IP
	// addresses, calls are spread over all of them.
	Addr string
	// QueryAddr is the address of the query service, if that runs separately. It defaults to Addr.
	QueryAddr string

	// Key is the secret of an API key, or the admin key.
	Key string
	// KeyID is the key's id. It is needed only if the secret was chosen and not generated.
	KeyID string

	// TLS sets the roots to trust and a client certificate. If it is nil, the system's roots are used.
	TLS *tls.Config
	// Plaintext turns TLS off, so the key is sent unencrypted. Use it only on one machine or a trusted network.
	Plaintext bool
}

// A Client makes calls to one Ringback installation. It is safe for concurrent use, so create one and share it.
type Client struct {
	// Ingest, Admin and Query send the key with every call. Unlike Publish, they do not retry.
	Ingest pb.IngestServiceClient
	Admin  pb.AdminServiceClient
	Query  pb.QueryServiceClient

	conns []*grpc.ClientConn
}

// New returns a Client. It connects on first use and reconnects by itself, so New does not fail if Ringback is down.
func New(config Config) (*Client, error) {
	options, err := config.dialOptions()
	if err != nil {
		return nil, fmt.Errorf("configure the Ringback client: %w", err)
	}
	addrs := []string{config.Addr}
	if config.QueryAddr != "" {
		addrs = append(addrs, config.QueryAddr)
	}
	c := &Client{}
	for _, addr := range addrs {
		conn, err := grpc.NewClient(addr, options...)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("connect to Ringback at %s: %w", addr, err), c.Close())
		}
		c.conns = append(c.conns, conn)
	}
	ingest, query := c.conns[0], c.conns[len(c.conns)-1]
	c.Ingest, c.Admin = pb.NewIngestServiceClient(ingest), pb.NewAdminServiceClient(ingest)
	c.Query = pb.NewQueryServiceClient(query)
	return c, nil
}

// Close closes the connections. Calls that are in progress fail.
func (c *Client) Close() error {
	var errs []error
	for _, conn := range c.conns {
		errs = append(errs, conn.Close())
	}
	return errors.Join(errs...)
}

func (config Config) dialOptions() ([]grpc.DialOption, error) {
	key := strings.TrimSpace(config.Key) // A key that was read from a file often ends with a line break.
	isURL := func(addr string) bool {
		return strings.HasPrefix(addr, "http://") || strings.HasPrefix(addr, "https://")
	}
	switch {
	case config.Addr == "", isURL(config.Addr), isURL(config.QueryAddr):
		return nil, errors.New("an address is missing or is a URL: give the gRPC address, as in 127.0.0.1:7410")
	case key == "":
		return nil, errors.New("there is no Key: give the secret of an API key")
	case config.Plaintext && config.TLS != nil:
		return nil, errors.New("both TLS and Plaintext are set: keep one")
	}
	header := authorization("Bearer " + key)
	if config.KeyID != "" {
		header = authorization("Basic " + base64.StdEncoding.EncodeToString([]byte(config.KeyID+":"+key)))
	}
	transport := insecure.NewCredentials()
	if !config.Plaintext {
		transport = credentials.NewTLS(config.TLS)
	}
	reconnect := backoff.DefaultConfig
	reconnect.BaseDelay, reconnect.MaxDelay = firstDelay, maxDelay
	return []grpc.DialOption{
		grpc.WithTransportCredentials(transport),
		grpc.WithPerRPCCredentials(header),
		grpc.WithDisableServiceConfig(),
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxResponse)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 5 * time.Second}),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: 5 * time.Second}),
	}, nil
}

// authorization is the value of the authorization header. It implements credentials.PerRPCCredentials.
type authorization string

func (a authorization) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"authorization": string(a)}, nil
}

// RequireTransportSecurity returns false, because Config.Plaintext decides that.
func (authorization) RequireTransportSecurity() bool { return false }

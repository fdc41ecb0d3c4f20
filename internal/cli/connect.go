package cli

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// connection holds the flags that say where Ringback is and how to authenticate to it.
type connection struct {
	dataDir, addr, ingestAddr, queryAddr string
	keyFile                              string
	systemRoots                          bool
	tls                                  api.TLS
}

func (c *connection) addFlags(flags *pflag.FlagSet) {
	flags.StringVar(&c.dataDir, "data-dir", "",
		"the data `folder` of a running ringback up, which gives its address and admin key")
	flags.StringVar(&c.addr, "grpc-addr", "", "the `address` of ringback up, or of a proxy for both ingest and query")
	flags.StringVar(&c.ingestAddr, "ingest-addr", "", "the `address` of ingest")
	flags.StringVar(&c.queryAddr, "query-addr", "", "the `address` of query")
	flags.StringVar(&c.keyFile, "key-file", "", "a `file` with an API key; or set RINGBACK_KEY or RINGBACK_ADMIN_KEY")
	flags.BoolVar(&c.systemRoots, "grpc-tls", false, "use TLS, and trust the system's roots")
	flags.StringVar(&c.tls.CAFile, "grpc-ca-file", "", "use TLS, and trust the roots in this `file`")
	flags.StringVar(&c.tls.CertFile, "grpc-cert-file", "", "a `file` with a client certificate")
	flags.StringVar(&c.tls.KeyFile, "grpc-key-file", "", "a `file` with that certificate's key")
}

// open sets the gRPC clients of into, and returns a function that closes their connections.
func (c *connection) open(into *client) (disconnect func(), err error) {
	dir := cmp.Or(c.dataDir, config.DefaultDataDir())
	local, localErr := config.SecretFile(filepath.Join(dir, config.GRPCAddrFile))
	ingestAddr, queryAddr := cmp.Or(c.ingestAddr, c.addr), cmp.Or(c.queryAddr, c.addr)
	switch {
	case ingestAddr != "" && queryAddr != "":
	case ingestAddr != "" || queryAddr != "":
		return nil, usagef("give both --ingest-addr and --query-addr, or --grpc-addr")
	case errors.Is(localErr, fs.ErrNotExist):
		return nil, status.Errorf(codes.Unavailable, "no `ringback up` is running on the data folder %s", dir)
	case localErr != nil:
		return nil, localErr
	default:
		ingestAddr, queryAddr = local.Reveal(), local.Reveal()
	}

	// The admin key in the data directory grants full access, so it is sent only to the address in that directory.
	auth, err := c.givenKey()
	if err == nil && auth == "" && ingestAddr == local.Reveal() && queryAddr == local.Reveal() {
		auth, err = dataDirKey(dir)
	}
	if err != nil {
		return nil, err
	}
	if auth == "" {
		return nil, status.Errorf(codes.Unauthenticated, "there is no key for %s", ingestAddr)
	}
	if strings.ContainsFunc(auth.Reveal(), func(r rune) bool { return r < ' ' || r > '~' }) {
		return nil, status.Error(codes.Unauthenticated, "the key has characters that no key has")
	}

	transport, err := c.tls.Client(nil)
	if err != nil {
		return nil, usageError{err}
	}
	if c.systemRoots && c.tls == (api.TLS{}) {
		transport = credentials.NewTLS(nil)
	}
	withKey := grpc.WithPerRPCCredentials(authorization(auth))
	ingest, err := api.Dial(ingestAddr, transport, withKey)
	if err != nil {
		return nil, usageError{err}
	}
	query, err := api.Dial(queryAddr, transport, withKey)
	if err != nil {
		return nil, usageError{errors.Join(err, ingest.Close())}
	}
	into.admin, into.ingest = pb.NewAdminServiceClient(ingest), pb.NewIngestServiceClient(ingest)
	into.query = pb.NewQueryServiceClient(query)
	return func() { _, _ = ingest.Close(), query.Close() }, nil
}

// givenKey returns the Authorization value for the key that the user supplied, or "" if there is none. A tenant's key
// takes precedence over the admin key.
func (c *connection) givenKey() (key secret.Text, err error) {
	if c.keyFile != "" {
		key, err = config.SecretFile(c.keyFile)
	} else {
		key, err = config.Secret("RINGBACK_KEY")
	}
	if err != nil {
		return "", usageError{err}
	}
	if id, password, chosen := strings.Cut(key.Reveal(), ":"); chosen {
		return basic(id, password), nil
	}
	if key == "" {
		key, err = config.Secret("RINGBACK_ADMIN_KEY")
		if err != nil {
			return "", usageError{err}
		}
	}
	if key == "" {
		return "", nil
	}
	return "Bearer " + key, nil
}

// dataDirKey returns the Authorization value for the admin key in the data directory. It returns "" if there is no key
// file, which is the case when `ringback up` was given its admin key.
func dataDirKey(dir string) (secret.Text, error) {
	switch key, err := config.SecretFile(filepath.Join(dir, config.AdminKeyFile)); {
	case errors.Is(err, fs.ErrNotExist):
		return "", nil
	case err != nil:
		return "", status.Error(codes.Unauthenticated, err.Error())
	default:
		return "Bearer " + key, nil
	}
}

func basic(id, password string) secret.Text {
	return secret.Text("Basic " + base64.StdEncoding.EncodeToString([]byte(id+":"+password)))
}

// authorization is a gRPC credential that adds an Authorization value to every call that does not already have one.
type authorization secret.Text

func (a authorization) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	if own, _ := metadata.FromOutgoingContext(ctx); len(own.Get("authorization")) > 0 {
		return nil, nil
	}
	return map[string]string{"authorization": string(a)}, nil
}

func (authorization) RequireTransportSecurity() bool { return false }

// signIn checks a key's id and secret by making one call with them.
func (c *client) signIn(ctx context.Context, id, password string) error {
	_, err := c.admin.GetCaller(metadata.AppendToOutgoingContext(ctx, "authorization", basic(id, password).Reveal()),
		&pb.GetCallerRequest{})
	return err
}

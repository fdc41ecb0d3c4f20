package rollout

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// A secret is a folder like the one in which Kubernetes mounts a Secret from cert-manager.
type secret struct {
	dir                       string
	caFile, certFile, keyFile string

	ca          *harness.CA
	certificate harness.Certificate
}

func newSecret(t *testing.T) *secret {
	dir := t.TempDir()
	data := filepath.Join(dir, "..data")
	s := &secret{dir: dir, caFile: data + "/ca.crt", certFile: data + "/tls.crt", keyFile: data + "/tls.key"}
	s.renew(t)
	return s
}

// renew replaces all three files at once, with those of a new authority.
func (s *secret) renew(t *testing.T) {
	s.ca = harness.NewCA(t)
	s.certificate = s.ca.Issue(t)
	version := t.TempDir()
	for name, source := range map[string]string{
		"ca.crt": s.ca.File, "tls.crt": s.certificate.CertFile, "tls.key": s.certificate.KeyFile,
	} {
		require.NoError(t, os.Link(source, filepath.Join(version, name)))
	}
	require.NoError(t, os.Symlink(version, filepath.Join(s.dir, "new")))
	require.NoError(t, os.Rename(filepath.Join(s.dir, "new"), filepath.Join(s.dir, "..data")))
}

// flags returns the options that set --NAME-cert-file and --NAME-key-file, and each of the flags for roots.
func (s *secret) flags(name string, rootFlags ...string) []harness.Option {
	options := []harness.Option{harness.Set(name+"-cert-file", s.certFile), harness.Set(name+"-key-file", s.keyFile)}
	for _, flag := range rootFlags {
		options = append(options, harness.Set(flag, s.caFile))
	}
	return options
}

// client returns the configuration of a client that has only the current files.
func (s *secret) client() *tls.Config {
	return &tls.Config{RootCAs: s.ca.Pool, Certificates: []tls.Certificate{s.certificate.TLS}}
}

func TestGatewayServesHTTPSAndReloadsItsCertificate(t *testing.T) {
	t.Parallel()
	s := newSecret(t)
	sys := harness.Up(t, append(s.flags("http"), harness.Set("public-url", ""))...)
	tenant, base := sys.Tenant(t), strings.Replace(sys.URL, "http:", "https:", 1)
	publish := func(config *tls.Config) error {
		client := &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
		return overREST(client, base, tenant)(t.Context())
	}
	require.NoError(t, publish(s.client()))
	require.Equal(t, http.StatusBadRequest, sys.Admin.REST(t, "GET", "/v1/tenants", "").Status, "plain HTTP")
	link, err := sys.Admin.CreateConsoleLink(t.Context(), &pb.CreateConsoleLinkRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	require.Contains(t, link.GetUrl(), base)

	old := s.client()
	s.renew(t)
	require.NoError(t, publish(s.client()))
	require.ErrorContains(t, publish(old), "unknown authority")

	// A key that does not match is reported, and is fatal only at the start.
	require.NoError(t, os.WriteFile(s.keyFile, []byte(s.ca.Issue(t).KeyPEM), 0o600))
	require.NoError(t, publish(s.client()))
	up := sys.Process(harness.Gateway)
	up.AwaitLog(t, "previous ones stay in use")
	up.Stop(t)
	for keyFile, message := range map[string]string{s.keyFile: "does not match", "": "together"} {
		up.Set("http-key-file", keyFile)
		up.Launch(t)
		require.NotZero(t, up.Wait(t))
		require.Regexp(t, "--http-cert-file and --http-key-file.*"+message, up.Log())
	}
}

func TestGRPCCertificatesAreReloaded(t *testing.T) {
	t.Parallel()
	s := newSecret(t)
	sys := harness.Separate(t, s.flags("grpc", "grpc-ca-file", "grpc-client-ca-file")...)
	ingest := sys.Process(harness.Ingest)
	call := func(config *tls.Config) error {
		client := sys.Admin.At(t, ingest, grpc.WithTransportCredentials(credentials.NewTLS(config)))
		_, err := client.ListTenants(t.Context(), &pb.ListTenantsRequest{}, grpc.WaitForReady(false))
		return err
	}
	require.NoError(t, call(s.client()))

	outdated := s.client()
	s.renew(t)
	require.NoError(t, call(s.client()))
	outdated.RootCAs = s.ca.Pool
	harness.RequireCode(t, call(outdated), codes.Unavailable)

	ingest.Restart(t) // The gateway has to connect again.
	harness.Await(t, func() bool { return sys.Admin.REST(t, "GET", "/v1/tenants", "").Status == http.StatusOK },
		"the gateway does not use its new certificates")
}

func TestCertificatesForStoresAndReceiversAreReloaded(t *testing.T) {
	t.Parallel()
	s := newSecret(t)
	broker := harness.NewBroker(t, fmt.Sprintf(`jetstream { sync_interval: always }
		accounts { ringback { users: [{user: ringback, password: secret}], jetstream: enabled } }
		tls { cert_file: %q, key_file: %q, ca_file: %q, verify: true }`, s.certFile, s.keyFile, s.caFile))
	natsURL, redisAddr := "tls://ringback:secret@"+broker.Addr, harness.Addr(t)
	redis := harness.NewRedis(t, "--tls-port", harness.Port(redisAddr),
		"--tls-cert-file", s.certFile, "--tls-key-file", s.keyFile, "--tls-ca-cert-file", s.caFile)
	broker.Start(t)
	redis.Start(t)
	options := append(s.flags("nats", "nats-ca-file"), s.flags("redis", "redis-ca-file", "ca-file")...)
	sys := harness.Up(t,
		append(options, harness.Set("nats-url", natsURL), harness.Set("redis-url", "rediss://"+redisAddr))...)
	deliver := func() {
		tenant := sys.Tenant(t)
		tenant.Endpoint(&pb.Endpoint{Url: harness.NewTLSReceiver(t, s.ca).URL})
		tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
	}
	deliver()

	s.renew(t)
	harness.Eventually(t, func() error { // The broker itself reloads its files too.
		conn, err := nats.Connect(natsURL, nats.Secure(s.client()))
		if err == nil {
			conn.Close()
		}
		return err
	})
	deliver()
	require.NotContains(t, sys.Log(), "lost NATS", "a reload keeps the connections")

	broker.Restart(t)
	redis.Restart(t)
	sys.Process(harness.Ingest).AwaitReady(t)
	deliver()
}

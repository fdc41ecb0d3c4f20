package operations

import (
	"crypto/tls"
	"fmt"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nkeys"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestStoresWithTLSAndCredentials(t *testing.T) {
	t.Parallel()
	const natsPassword, redisPassword = "nats-pass-7Qx", "redis-pass-9Zk"
	ca := harness.NewCA(t)
	server, client := ca.Issue(t), ca.Issue(t, "ringback")
	broker := harness.NewBroker(t, fmt.Sprintf(`jetstream { sync_interval: always }
		authorization { user: ringback, password: %q }
		tls { cert_file: %q, key_file: %q, ca_file: %q, verify: true }`,
		natsPassword, server.CertFile, server.KeyFile, ca.File))
	redisAddr := harness.Addr(t)
	redis := harness.NewRedis(t, "--requirepass", redisPassword, "--tls-port", harness.Port(redisAddr),
		"--tls-cert-file", server.CertFile, "--tls-key-file", server.KeyFile, "--tls-ca-cert-file", ca.File)
	broker.Start(t)
	redis.Start(t)

	sys := harness.Up(t,
		harness.Set("nats-url", "tls://ringback:"+natsPassword+"@"+broker.Addr), harness.Set("nats-ca-file", ca.File),
		harness.Set("nats-cert-file", client.CertFile), harness.Set("nats-key-file", client.KeyFile),
		harness.Set("redis-url", "rediss://:"+redisPassword+"@"+redisAddr), harness.Set("redis-ca-file", ca.File),
		harness.Set("redis-cert-file", client.CertFile), harness.Set("redis-key-file", client.KeyFile))
	requireDelivers(t, sys)

	up := sys.Process(harness.Ingest)
	up.Stop(t)
	up.Set("nats-url", "tls://ringback:not-"+natsPassword+"@"+broker.Addr)
	up.Launch(t)
	require.Equal(t, 1, up.Wait(t))
	require.Contains(t, up.Log(), "refused the credentials")

	up.Set("nats-url", "tls://ringback:"+natsPassword+"@"+broker.Addr)
	up.Set("nats-ca-file", harness.NewCA(t).File)
	up.Launch(t)
	up.AwaitLog(t, "unknown authority")
	require.Error(t, up.Ready())

	require.NotContains(t, up.Log(), natsPassword)
	require.NotContains(t, up.Log(), redisPassword)
}

func TestBrokerWithAnOperatorAndACredentialsFile(t *testing.T) {
	t.Parallel()
	config, credsFile := operatorMode(t, jwt.OperatorLimits{JetStreamLimits: jwt.JetStreamLimits{
		MemoryStorage: 1 << 30, DiskStorage: 1 << 30, Streams: -1, Consumer: -1,
	}})
	broker := harness.NewBroker(t, "jetstream { sync_interval: always }\n"+config)
	broker.Start(t)
	requireDelivers(t, harness.Up(t, harness.Set("nats-url", broker.Addr), harness.Set("nats-creds-file", credsFile)))
}

// operatorMode returns the server configuration for an operator with one account, which has the JetStream limits of
// limits, and the credentials file of a user of that account.
func operatorMode(t *testing.T, limits jwt.OperatorLimits) (config, credsFile string) {
	newKey := func(create func() (nkeys.KeyPair, error)) (nkeys.KeyPair, string) {
		key, err := create()
		require.NoError(t, err)
		public, err := key.PublicKey()
		require.NoError(t, err)
		return key, public
	}
	signed := func(claims jwt.Claims, by nkeys.KeyPair) string {
		token, err := claims.Encode(by)
		require.NoError(t, err)
		return token
	}
	operator, operatorID := newKey(nkeys.CreateOperator)
	account, accountID := newKey(nkeys.CreateAccount)
	_, systemID := newKey(nkeys.CreateAccount)
	user, userID := newKey(nkeys.CreateUser)
	rights := jwt.NewAccountClaims(accountID)
	rights.Limits.JetStreamLimits = limits.JetStreamLimits
	rights.Limits.JetStreamTieredLimits = limits.JetStreamTieredLimits
	seed, err := user.Seed()
	require.NoError(t, err)
	creds, err := jwt.FormatUserConfig(signed(jwt.NewUserClaims(userID), account), seed)
	require.NoError(t, err)

	config = fmt.Sprintf(`operator: %q, system_account: %s, resolver: MEMORY
		resolver_preload { %s: %q, %s: %q }`, signed(jwt.NewOperatorClaims(operatorID), operator), systemID,
		systemID, signed(jwt.NewAccountClaims(systemID), operator), accountID, signed(rights, operator))
	return config, harness.WriteFile(t, "user.creds", string(creds))
}

func TestGRPCWithClientCertificates(t *testing.T) {
	t.Parallel()
	ca := harness.NewCA(t)
	own := ca.Issue(t)
	sys := harness.Separate(t, harness.Set("grpc-cert-file", own.CertFile), harness.Set("grpc-key-file", own.KeyFile),
		harness.Set("grpc-client-ca-file", ca.File), harness.Set("grpc-ca-file", ca.File))
	showing := func(certificates ...tls.Certificate) grpc.DialOption {
		return grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{
			RootCAs: ca.Pool, Certificates: certificates,
		}))
	}

	ingest := sys.Process(harness.Ingest)
	create := &pb.CreateTenantRequest{Tenant: &pb.Tenant{Id: "acme"}}
	for _, stranger := range []*harness.Client{
		sys.Admin, sys.Admin.At(t, ingest, showing()), sys.Admin.At(t, ingest, showing(harness.NewCA(t).Issue(t).TLS)),
	} {
		_, err := stranger.CreateTenant(t.Context(), create, grpc.WaitForReady(false))
		harness.RequireCode(t, err, codes.Unavailable)
	}
	_, err := sys.Admin.At(t, ingest, showing(ca.Issue(t, "producer").TLS)).CreateTenant(t.Context(), create)
	require.NoError(t, err)

	sys.Admin.REST(t, "GET", "/v1/tenants/acme", "").Decode(t, &pb.Tenant{})
	sys.Admin.REST(t, "GET", "/v1/tenants/acme/deliveries", "").Decode(t, &pb.ListDeliveriesResponse{})
}

func TestGatewayOfUpWorksWithClientCertificates(t *testing.T) {
	t.Parallel()
	ca := harness.NewCA(t)
	own := ca.Issue(t, "ringback.example.org")
	sys := harness.Up(t, harness.Set("grpc-cert-file", own.CertFile), harness.Set("grpc-key-file", own.KeyFile),
		harness.Set("grpc-client-ca-file", harness.NewCA(t).File))
	sys.Admin.REST(t, "GET", "/v1/tenants", "").Decode(t, &pb.ListTenantsResponse{})
}

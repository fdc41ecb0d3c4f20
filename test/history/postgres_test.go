package history

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/history/postgres/postgrestest"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestServicesWithPostgresAndWithoutRedis(t *testing.T) {
	t.Parallel()
	server := postgrestest.Start(t)
	db := server.NewDatabase(t)
	sys := harness.Separate(t, harness.Set("postgres-url", db.URL), harness.WithoutRedis(),
		harness.Replicas(harness.Audit, 2), harness.Set("log-level", "debug"))
	t.Run("what was just published can be read", func(t *testing.T) { testReadAtOnce(t, sys) })
	t.Run("filters", func(t *testing.T) { testFilters(t, sys) })
	t.Run("stats", func(t *testing.T) { testStats(t, sys) })

	t.Run("audit rebuilds a dropped table", func(t *testing.T) {
		tenant := sys.Tenant(t)
		tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
		ids := tenant.SendMany(harness.EventType, 20)
		tenant.AwaitCount(harness.Delivered, len(ids))
		rebuilds := sys.Metric(t, "ringback_audit_rebuilds_total")
		db.Exec("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
		require.ElementsMatch(t, ids, idsOf(tenant.AwaitCount(harness.Delivered, len(ids))))
		require.Greater(t, sys.Metric(t, "ringback_audit_rebuilds_total"), rebuilds)
	})

	t.Run("delivery continues while PostgreSQL is down", func(t *testing.T) {
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
		server.Stop()
		sys.Process(harness.Ingest).Restart(t)
		id := tenant.Send(`{}`)
		receiver.Await(1)
		_, err := tenant.API.GetDelivery(t.Context(), &pb.GetDeliveryRequest{TenantId: tenant.ID, Id: id})
		harness.RequireCode(t, err, codes.Unavailable, "history")
		require.Error(t, sys.Process(harness.Query).Ready())
		status, err := sys.Status(t)
		require.NoError(t, err)
		require.Contains(t, strings.Join(status.GetProblems(), " "), "cannot be looked up")
		require.NotContains(t, status.String(), db.Password)

		server.Restart()
		tenant.AwaitState(id, harness.Delivered)
	})

	t.Run("PostgreSQL is not a valid receiver", func(t *testing.T) {
		tenant := sys.Tenant(t)
		_, err := tenant.API.CreateEndpoint(t.Context(),
			&pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: &pb.Endpoint{Url: "http://" + server.Addr}})
		harness.RequireCode(t, err, codes.InvalidArgument, "url")
	})

	t.Run("two dispatchers divide each limit", func(t *testing.T) {
		sys.Add(harness.Dispatcher).Start(t)
		harness.Await(t, func() bool { return sys.Metric(t, "ringback_limiter_degraded") == 2 }, "no dispatcher reports it")
		require.Contains(t, sys.Log(), "several dispatchers run without Redis")
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Slow(50*time.Millisecond, harness.Status(200)))
		policy := &pb.Policy{MaxInFlight: new(int32(4)), Timeout: durationpb.New(time.Minute)}
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
		receiver.Await(len(tenant.SendMany(harness.EventType, 40)))
		require.LessOrEqual(t, receiver.Peak(), 4)
	})
	require.NotContains(t, sys.Log(), db.Password)
}

func TestUpWithPostgresOverTLS(t *testing.T) {
	t.Parallel()
	server, ca := postgrestest.Start(t), harness.NewCA(t)
	db, certificate, roots := server.NewDatabase(t), ca.Issue(t), harness.NewCA(t).File
	server.EnableTLS(certificate.CertPEM, certificate.KeyPEM)
	url := strings.Replace(db.URL, "sslmode=disable", "sslmode=verify-full&sslrootcert="+roots, 1)
	sys := harness.Up(t, harness.Set("postgres-url", url), harness.WithRedis(), harness.Unstarted())
	up := sys.Process(harness.Audit)
	up.Launch(t)
	up.AwaitLog(t, "certificate signed by unknown authority")
	require.NoError(t, os.Rename(ca.File, roots)) // The process reads the file again, without a restart.
	sys.Start(t)

	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
	require.Equal(t, "*0", sys.Redis.Do(t, "KEYS ringback:history:*"))
	require.NoFileExists(t, filepath.Join(sys.DataDir, "history.db"))
	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM pg_tables WHERE tablename LIKE 'ringback_history%'`))
}

package resilience

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// deleteAndAwaitStreams deletes streams, and waits until Ringback has created them again.
func deleteAndAwaitStreams(t *testing.T, js jetstream.JetStream, names ...string) {
	t.Helper()
	for _, name := range names {
		require.NoError(t, js.DeleteStream(t.Context(), name))
	}
	for _, name := range names {
		harness.Eventually(t, func() error {
			_, err := js.Stream(t.Context(), name)
			return err
		})
	}
}

func purgeWholeStream(t *testing.T, js jetstream.JetStream, name string) {
	t.Helper()
	stream, err := js.Stream(t.Context(), name)
	require.NoError(t, err)
	require.NoError(t, stream.Purge(t.Context()))
}

// awaitCursorCopy waits until STATE has a copy of the ordered lanes' current cursor.
func awaitCursorCopy(t *testing.T, js jetstream.JetStream) {
	t.Helper()
	last := func(name, subject string) []byte {
		stream, err := js.Stream(t.Context(), name)
		require.NoError(t, err)
		msg, err := stream.GetLastMsgForSubject(t.Context(), subject)
		if errors.Is(err, jetstream.ErrMsgNotFound) {
			return nil
		}
		require.NoError(t, err)
		return msg.Data
	}
	harness.Await(t, func() bool {
		return bytes.Equal(last("RINGBACK_LANES", "ringback.lanes.cursor"),
			last("KV_RINGBACK_STATE", "$KV.RINGBACK_STATE.cursor"))
	}, "the cursor has not been copied")
}

// awaitFinishedRecovery starts a recovery in a new tenant, and waits until it is done.
func awaitFinishedRecovery(t *testing.T, sys *harness.System) {
	t.Helper()
	tenant := sys.Tenant(t)
	started, err := tenant.API.RecoverDeliveries(t.Context(), &pb.RecoverDeliveriesRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	harness.Await(t, func() bool {
		now, err := tenant.API.GetRecovery(t.Context(), &pb.GetRecoveryRequest{TenantId: tenant.ID, Id: started.GetId()})
		return err == nil && now.GetDone()
	}, "the recovery does not finish")
}

func TestRecoveriesRunAfterTheirBucketIsLost(t *testing.T) {
	t.Parallel()
	withOwnBroker(t, func(t *testing.T, sys *harness.System, broker *harness.Process) {
		js := harness.JetStream(t, broker.Addr)
		state, err := js.KeyValue(t.Context(), "RINGBACK_STATE")
		require.NoError(t, err)
		for range 200 { // The new bucket's revisions will stay below that of the first recovery.
			_, err := state.Put(t.Context(), "filler", nil)
			require.NoError(t, err)
		}
		awaitFinishedRecovery(t, sys)
		deleteAndAwaitStreams(t, js, "KV_RINGBACK_STATE")
		awaitFinishedRecovery(t, sys)
	})
}

func TestStreamsAreLostWhileTheServicesRun(t *testing.T) {
	t.Parallel()
	withOwnBroker(t, func(t *testing.T, sys *harness.System, broker *harness.Process) {
		js := harness.JetStream(t, broker.Addr)

		t.Log("What Ringback removes itself is no loss.")
		doomed := newResyncProbe(t, sys)
		doomed.deliver(t, sys, 1)
		_, err := sys.Admin.DeleteTenant(t.Context(), &pb.DeleteTenantRequest{TenantId: doomed.ID})
		require.NoError(t, err)
		harness.Await(t, func() bool {
			events, err := js.Stream(t.Context(), "RINGBACK_EVENTS")
			return err == nil && events.CachedInfo().State.Msgs == 0
		}, "the deleted tenant's events are still stored")
		probe := newResyncProbe(t, sys)
		probe.deliver(t, sys, 3)
		oldest := probe.Deliveries(&pb.ListDeliveriesRequest{})[5].GetEventId()
		_, err = sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: probe.ID, Id: oldest})
		require.NoError(t, err)
		require.Empty(t, problemsWith(t, sys, "lost"))

		t.Log("Without LANES, old ordered events are not sent again.")
		awaitCursorCopy(t, js)
		deleteAndAwaitStreams(t, js, "RINGBACK_LANES", "RINGBACK_RETRIES", "OBJ_RINGBACK_PAYLOADS")
		probe.deliver(t, sys, 1)
		for _, name := range []string{"RINGBACK_LANES", "RINGBACK_RETRIES", "OBJ_RINGBACK_PAYLOADS"} {
			requireLossReported(t, sys, name+" was deleted", "stream.recreated", name)
		}

		t.Log("Without EVENTS and ATTEMPTS, new events are delivered, indexed and watched.")
		watch, err := probe.API.WatchAttempts(t.Context(), &pb.WatchAttemptsRequest{TenantId: probe.ID})
		require.NoError(t, err)
		_, err = watch.Header()
		require.NoError(t, err)
		deleteAndAwaitStreams(t, js, "RINGBACK_EVENTS", "RINGBACK_ATTEMPTS", "KV_RINGBACK_STATE")
		probe.deliver(t, sys, 2)
		require.Len(t, probe.Deliveries(&pb.ListDeliveriesRequest{}), 4, "the history is rebuilt")
		for range 4 {
			_, err := watch.Recv()
			require.NoError(t, err)
		}
		for _, name := range []string{"RINGBACK_EVENTS", "RINGBACK_ATTEMPTS", "KV_RINGBACK_STATE"} {
			requireLossReported(t, sys, name+" was deleted", "stream.recreated", name)
		}

		t.Log("A purge of EVENTS is reported.")
		awaitCursorCopy(t, js)
		purgeWholeStream(t, js, "RINGBACK_EVENTS")
		purgeWholeStream(t, js, "RINGBACK_LANES")
		probe.deliver(t, sys, 1)
		requireLossReported(t, sys, "RINGBACK_EVENTS was purged", "stream.truncated", "RINGBACK_EVENTS")

		t.Log("After a purge of the registry, its keys no longer work.")
		purgeWholeStream(t, js, "KV_RINGBACK_REGISTRY")
		requireLossReported(t, sys, `tenant "`+probe.ID+`" is gone`, "tenant.lost", probe.ID)
		requireKeyRejected(t, probe.Tenant)
		newResyncProbe(t, sys).deliver(t, sys, 1)
	})
}

// requireKeyRejected waits until both ingest and query reject the tenant's key.
func requireKeyRejected(t *testing.T, tenant *harness.Tenant) {
	t.Helper()
	var ingestErr, queryErr error
	harness.Await(t, func() bool {
		// A service that has rejected the key is not asked again, because it limits failed logins.
		if ingestErr == nil {
			_, ingestErr = tenant.API.ListEndpoints(t.Context(), &pb.ListEndpointsRequest{TenantId: tenant.ID})
		}
		if queryErr == nil {
			_, queryErr = tenant.API.ListDeliveries(t.Context(), &pb.ListDeliveriesRequest{TenantId: tenant.ID})
		}
		return ingestErr != nil && queryErr != nil
	}, "the key still works")
	harness.RequireCode(t, ingestErr, codes.Unauthenticated)
	harness.RequireCode(t, queryErr, codes.Unauthenticated)
}

func TestBrokerIsRestoredOrEmptiedWhileTheServicesRun(t *testing.T) {
	t.Parallel()
	withOwnBroker(t, func(t *testing.T, sys *harness.System, broker *harness.Process) {
		folder := filepath.Join(broker.Dir, "data")
		probe := newResyncProbe(t, sys)
		revoked := probe.Key(pb.Scope_SCOPE_READ)
		probe.Endpoint(&pb.Endpoint{Id: "deleted", Url: probe.plain.URL, EventTypes: []string{"other"}})
		probe.deliver(t, sys, 1)
		broker.Stop(t)
		restore := backUpFolder(t, folder)
		broker.Start(t)
		probe.deliver(t, sys, 3)
		require.Empty(t, problemsWith(t, sys, "lost"), "a restart is no loss")

		_, err := sys.Admin.DeleteKey(t.Context(), &pb.DeleteKeyRequest{TenantId: probe.ID, Id: revoked.GetId()})
		require.NoError(t, err)
		_, err = probe.API.DeleteEndpoint(t.Context(), &pb.DeleteEndpointRequest{TenantId: probe.ID, Id: "deleted"})
		require.NoError(t, err)
		probe.Update("plain", &pb.Endpoint{Url: harness.NewReceiver(t).URL})
		forgotten := sys.Tenant(t)
		sys.AwaitIdle(t)
		broker.Stop(t)
		restore()
		broker.Start(t)

		probe.deliver(t, sys, 4) // These go to the URL in the backup.
		require.Len(t, probe.Deliveries(&pb.ListDeliveriesRequest{}), 10, "the history is rebuilt")
		requireKeyRejected(t, forgotten)
		requireLossReported(t, sys, "RINGBACK_EVENTS was restored", "stream.restored", "RINGBACK_EVENTS")
		of := `" of tenant "` + probe.ID + `" `
		requireLossReported(t, sys, `revoked key "`+revoked.GetId()+of+"works again", "key.revived", revoked.GetId())
		requireLossReported(t, sys, `deleted endpoint "deleted`+of+"is back", "endpoint.revived", "deleted")
		requireLossReported(t, sys, `"plain`+of+"is back at an earlier version", "endpoint.reverted", "plain")
		requireLossReported(t, sys, `tenant "`+forgotten.ID+`" is gone`, "tenant.lost", forgotten.ID)
		require.Empty(t, problemsWith(t, sys, `"ordered"`), "an endpoint that did not change is not reported")

		t.Log("The broker loses everything. Where ingest is separate, it restarts and sets up the broker alone.")
		ingest := sys.Process(harness.Ingest)
		var others []*harness.Process
		if ingest != sys.Process(harness.Query) {
			others = sys.Processes(harness.Dispatcher, harness.Audit, harness.Query)
			ingest.Stop(t)
		}
		for _, p := range others {
			p.Freeze(t)
		}
		broker.Stop(t)
		require.NoError(t, os.RemoveAll(folder))
		broker.Start(t)
		if !ingest.Running() {
			ingest.Start(t)
		}
		for _, p := range others {
			p.Unfreeze(t)
		}
		requireLossReported(t, sys, "KV_RINGBACK_REGISTRY was deleted", "stream.recreated", "KV_RINGBACK_REGISTRY")
		requireLossReported(t, sys, `tenant "`+probe.ID+`" is gone`, "tenant.lost", probe.ID)
		harness.Eventually(t, func() error {
			_, err := sys.Admin.ListTenants(t.Context(), &pb.ListTenantsRequest{})
			return err
		})
		// Query accepts the new tenant's key only if it has the same system key as ingest.
		newResyncProbe(t, sys).deliver(t, sys, 2)
		requireKeyRejected(t, probe.Tenant)
	})
}

func TestFilesChangeWhileUpIsStopped(t *testing.T) {
	t.Parallel()
	streamFolder := func(t *testing.T, sys *harness.System, name string) string {
		found, err := filepath.Glob(filepath.Join(sys.DataDir, "nats", "jetstream", "*", "streams", name))
		require.NoError(t, err)
		require.Len(t, found, 1)
		return found[0]
	}

	t.Run("streams are deleted", func(t *testing.T) {
		t.Parallel()
		sys := harness.Up(t)
		probe := newResyncProbe(t, sys)
		probe.deliver(t, sys, 3)
		for _, name := range []string{"RINGBACK_LANES", "KV_RINGBACK_STATE", "RINGBACK_EVENTS"} {
			sys.Stop(t)
			require.NoError(t, os.RemoveAll(streamFolder(t, sys, name)))
			sys.Start(t)
			probe.deliver(t, sys, 1)
			requireLossReported(t, sys, name+" was deleted", "stream.recreated", name)
		}
		sys.Restart(t)
		require.Len(t, problemsWith(t, sys, "lost"), 3, "the reports outlast a restart")
	})

	for name, folder := range map[string]func(*testing.T, *harness.System) string{
		"the whole broker is restored": func(_ *testing.T, sys *harness.System) string {
			return filepath.Join(sys.DataDir, "nats")
		},
		"EVENTS loses its end, but its consumers do not": func(t *testing.T, sys *harness.System) string {
			return filepath.Join(streamFolder(t, sys, "RINGBACK_EVENTS"), "msgs")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sys := harness.Up(t)
			probe := newResyncProbe(t, sys)
			probe.deliver(t, sys, 1)
			sys.Stop(t)
			restore := backUpFolder(t, folder(t, sys))
			sys.Start(t)
			probe.deliver(t, sys, 3)
			sys.Stop(t)
			restore()
			sys.Start(t)
			probe.deliver(t, sys, 4)
			requireLossReported(t, sys, "RINGBACK_EVENTS was restored", "stream.restored", "RINGBACK_EVENTS")
		})
	}
}

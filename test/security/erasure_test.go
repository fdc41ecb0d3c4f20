package security

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// storedCiphertext returns part of the last message on a stream's subjects, as the broker stores it. Encrypted data
// cannot be found by its plaintext, so the tests search for these bytes to show erasure.
func storedCiphertext(t *testing.T, sys *harness.System, stream, subjects string) string {
	t.Helper()
	s, err := harness.JetStream(t, sys.NATSURL()).Stream(t.Context(), stream)
	require.NoError(t, err)
	msg, err := s.GetLastMsgForSubject(t.Context(), subjects)
	require.NoError(t, err)
	piece := string(msg.Data[len(msg.Data)/2:][:16])
	require.NotEmpty(t, filesIn(t, sys.Brokers[0].Dir).with(piece), "the search can find what is there")
	return piece
}

func awaitErased(t *testing.T, sys *harness.System, texts ...string) {
	t.Helper()
	harness.Eventually(t, func() error {
		stored := filesIn(t, storesOf(t, sys)...)
		for _, text := range texts {
			if paths := stored.with(text); len(paths) > 0 {
				return fmt.Errorf("%q is still in %v", text, paths)
			}
		}
		return nil
	})
}

// dropHistory deletes the history and returns once a rebuild has begun.
func dropHistory(t *testing.T, sys *harness.System) {
	const rebuilds = "ringback_audit_rebuilds_total"
	before := sys.Metric(t, rebuilds)
	if sys.Redis != nil {
		sys.Redis.Do(t, "FLUSHALL")
	} else {
		require.NoError(t, os.Remove(filepath.Join(sys.DataDir, "history.db")))
	}
	harness.Await(t, func() bool { return sys.Metric(t, rebuilds) > before }, "a rebuild")
}

func testErasePayload(t *testing.T, sys *harness.System) {
	tenant, called, held := sys.Tenant(t), harness.NewReceiver(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: called.URL, Profile: pb.Profile_PROFILE_CROSSREF})
	tenant.Pause(tenant.Endpoint(&pb.Endpoint{Id: "held", Url: held.URL}).GetId())
	uploaded, err := upload(t, tenant, []byte("private"), 7000)
	require.NoError(t, err)

	var events, stored []string
	for i, event := range []*pb.Event{
		{Body: []byte(`"private"`)}, {Body: []byte(strings.Repeat("private", 100_000))},
		{PayloadId: uploaded.GetPayloadId()},
	} {
		events = append(events, tenant.Publish(event).GetId())
		if sys.Redis != nil {
			stored = append(stored, storedCiphertext(t, sys, "RINGBACK_EVENTS", ">"))
		}
		path := retrievePath(sys, called.Await(i + 1)[i])
		delivered := tenant.AwaitCount(harness.Delivered, i+1)[0]
		require.Equal(t, http.StatusOK, tenant.API.REST(t, "GET", path, "").Status)

		for range 2 { // The call is idempotent.
			_, err := sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: events[i]})
			require.NoError(t, err)
		}
		require.Equal(t, http.StatusGone, tenant.API.REST(t, "GET", path, "").Status)
		_, err = tenant.API.RetryDelivery(t.Context(),
			&pb.RetryDeliveryRequest{TenantId: tenant.ID, Id: delivered.GetId()})
		harness.RequireCode(t, err, codes.FailedPrecondition)
	}
	awaitErased(t, sys, stored...)
	_, err = tenant.API.Publish(t.Context(), &pb.PublishRequest{
		TenantId: tenant.ID, Event: &pb.Event{Type: "t", PayloadId: uploaded.GetPayloadId()},
	})
	require.Error(t, err, "an erased upload cannot be published again")

	for range 2 { // The second time from a rebuilt history.
		require.Contains(t, tenant.AwaitCount(harness.Cancelled, 3)[0].GetStateReason(), "erased")
		tenant.AwaitCount(harness.Delivered, 3)
		for _, id := range events {
			event, err := tenant.API.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: tenant.ID, Id: id})
			require.NoError(t, err)
			require.NotNil(t, event.GetErasedAt())
			_, err = payloadOf(t, tenant.API, tenant.ID, id)
			harness.RequireCode(t, err, codes.FailedPrecondition, "erased")
		}
		dropHistory(t, sys)
	}
	tenant.Resume("held")
	tenant.Publish(&pb.Event{Body: []byte(`"later"`)})
	sys.AwaitIdle(t)
	require.Len(t, held.Await(1), 1)
	require.Contains(t, string(held.Requests()[0].Body), "later")
}

func testEraseTenant(t *testing.T, sys *harness.System) {
	kept, receiver := sys.Tenant(t), harness.NewReceiver(t)
	deleted := sys.Tenant(t)
	traces := []string{"doomed-reference", "doomed.type", "Doomed Ltd", "doomed key"}
	if sys.Redis != nil {
		traces = append(traces, storedCiphertext(t, sys, "KV_RINGBACK_REGISTRY", "$KV.RINGBACK_REGISTRY.datakey.>"))
	}
	for _, name := range []string{"Doomed Ltd", "Doomed Ltd, renamed"} {
		sys.Admin.REST(t, "PATCH", deleted.Path, `{"name":"`+name+`"}`).Decode(t, new(pb.Tenant))
	}
	chosenKey(t, sys, deleted, &pb.Key{Scopes: []pb.Scope{read}, Description: "doomed key"})
	for _, tenant := range []*harness.Tenant{kept, deleted} {
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	}
	var event string
	for range 20 {
		kept.Publish(&pb.Event{Reference: "kept-reference"})
		event = deleted.Publish(&pb.Event{Type: "doomed.type", Reference: "doomed-reference"}).GetId()
	}
	deleted.AwaitCount(harness.Delivered, 20)
	require.NotEmpty(t, filesIn(t, storesOf(t, sys)...).with("doomed-reference"), "the search can find what is there")

	_, err := sys.Admin.DeleteTenant(t.Context(), &pb.DeleteTenantRequest{TenantId: deleted.ID})
	require.NoError(t, err)
	_, err = sys.Admin.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: "-", Id: event})
	harness.RequireCode(t, err, codes.NotFound)
	awaitErased(t, sys, traces...)

	dropHistory(t, sys)
	kept.AwaitState(kept.Send(`{}`), harness.Delivered)
	require.Len(t, kept.AwaitCount(harness.Delivered, 21), 21)
	require.Empty(t, filesIn(t, storesOf(t, sys)...).with("doomed-reference"))
}

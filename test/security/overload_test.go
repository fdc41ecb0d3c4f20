package security

import (
	"context"
	"net/http"
	"strconv"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// openPublish sends a call's headers but not its event, which keeps the call pending for as long as the test needs.
func openPublish(ctx context.Context, t *testing.T, client *harness.Client) grpc.ClientStream {
	t.Helper()
	call, err := client.IngestConn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true},
		pb.IngestService_Publish_FullMethodName)
	require.NoError(t, err)
	return call
}

// A caller with a wrong key can neither make ingest read a message nor occupy a slot for pending calls.
func testUnauthenticatedBodiesAreNotRead(t *testing.T, sys *harness.System) {
	ctx, cancel := context.WithTimeout(from(t, "198.51.100.3"), harness.WaitTimeout/2)
	defer cancel()
	for _, credentials := range []harness.Credentials{"", harness.Bearer("wrong")} {
		harness.RequireCode(t, openPublish(ctx, t, sys.Client(credentials)).RecvMsg(new(pb.PublishResponse)),
			codes.Unauthenticated)
	}
	reader := clientOf(sys, sys.Tenant(t).Key(read))
	harness.RequireCode(t, openPublish(ctx, t, reader).RecvMsg(new(pb.PublishResponse)), codes.PermissionDenied)
}

func TestOverloadIsShedAndCostsNoMemory(t *testing.T) {
	t.Parallel()
	const slots, callers, calls = 8, 16, 12
	sys := harness.Up(t, harness.Set("max-unanswered", strconv.Itoa(slots)))
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	var pending []grpc.ClientStream
	for range slots {
		pending = append(pending, openPublish(t.Context(), t, tenant.API))
	}

	const resident = "process_resident_memory_bytes"
	before := sys.Metric(t, resident)
	require.Positive(t, before)
	large := &pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{Type: "t", Body: make([]byte, mib)}}
	var flood sync.WaitGroup
	for range callers {
		flood.Go(func() {
			for range calls {
				_, err := tenant.API.Publish(t.Context(), large)
				assert.Equal(t, codes.ResourceExhausted, status.Code(err), err)
				assert.ErrorContains(t, err, "--max-unanswered")
			}
		})
	}
	flood.Wait()
	require.Less(t, sys.Metric(t, resident)-before, float64(callers*calls*mib/2), "half of what was offered")

	shed := tenant.API.REST(t, "POST", tenant.Path+"/events?type=t", "{}")
	require.Equal(t, http.StatusTooManyRequests, shed.Status)
	require.NotEmpty(t, shed.Header.Get("Retry-After"))
	require.Empty(t, tenant.Deliveries(nil), "other calls go on, and nothing that was shed is stored")

	for _, call := range pending {
		require.NoError(t, call.SendMsg(&pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{Type: "t"}}))
		require.NoError(t, call.CloseSend())
		require.NoError(t, call.RecvMsg(new(pb.PublishResponse)))
	}
	for range 2 * slots { // Every slot has been released.
		tenant.Send(`{}`)
	}
	require.Len(t, receiver.Await(3*slots), 3*slots)
}

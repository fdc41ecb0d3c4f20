package core

import (
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const soon = 50 * time.Millisecond

func sameBytesEveryTime(t *testing.T, sys *harness.System) {
	// Parsing this and writing it out again would change its order, spacing, numbers and escapes.
	const body = `{"z":1, "n":9007199254740993,"f":1.10,"s":"<&>\u2028 æ😀"}`
	for want, raw := range map[string]bool{
		`{"type":"test.event","timestamp":"2026-03-03T08:05:09.000000Z","data":` + body + `}`: false,
		body: true,
	} {
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(200))
		endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, RawBody: raw, Policy: harness.Retries(soon)})
		published := tenant.Publish(&pb.Event{
			Body: []byte(body), ContentType: "application/json",
			OccurredAt: timestamppb.New(time.Date(2026, 3, 3, 8, 5, 9, 0, time.UTC)),
		})
		id := published.GetDeliveryIds()[0]
		tenant.AwaitState(id, harness.Delivered)
		_, err := tenant.API.ReplayDeliveries(t.Context(), &pb.ReplayDeliveriesRequest{
			TenantId: tenant.ID, Id: endpoint.GetId(), States: []pb.DeliveryState{harness.Delivered},
		})
		require.NoError(t, err)

		requests := receiver.Await(3)
		for _, request := range requests {
			require.Equal(t, want, string(request.Body))
			verify(t, endpoint, request)
		}
		require.Equal(t, []string{id, id}, []string{requests[0].ID(), requests[1].ID()})
		require.NotEqual(t, id, requests[2].ID(), "a replay is a new delivery")
		require.Equal(t, body, string(tenant.API.REST(t, "GET", tenant.Path+"/events/"+published.GetId()+"/payload",
			"").Body))
	}
}

func twoFailuresGiveThreeAttempts(t *testing.T, sys *harness.System) {
	delays := []time.Duration{time.Second, 2 * time.Second}
	tenant := sys.Tenant(t)
	receiver := harness.NewTLSReceiver(t, sys.CA, harness.Body(500, "not now"), harness.Status(500), harness.Status(200))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL + "/hook", Policy: harness.Retries(delays...)})
	id := tenant.Send(`{}`)

	delivery := tenant.AwaitState(id, harness.Delivered)
	attempts, requests := tenant.AwaitAttempts(id, 3), receiver.Requests()
	require.Len(t, requests, 3)
	require.Equal(t, []int{500, 500, 200}, statusesOf(attempts))
	require.Equal(t, "not now", string(attempts[0].GetResponseBody()))
	require.Nil(t, delivery.GetNextAttemptAt())
	require.EqualValues(t, 200, delivery.GetLastAttempt().GetStatusCode())

	triggers := []pb.Trigger{pb.Trigger_TRIGGER_PUBLISH, pb.Trigger_TRIGGER_RETRY, pb.Trigger_TRIGGER_RETRY}
	for i, request := range requests {
		require.Equal(t, id, request.ID())
		verify(t, endpoint, request)
		require.EqualValues(t, i+1, attempts[i].GetNumber())
		require.Equal(t, triggers[i], attempts[i].GetTrigger())
		require.Equal(t, receiver.URL+"/hook", attempts[i].GetUrl())
	}
	for i, delay := range delays {
		require.GreaterOrEqual(t, requests[i+1].At.Sub(requests[i].At), delay)
		require.Greater(t, timestampOf(t, requests[i+1]), timestampOf(t, requests[i]))
	}
}

func timestampOf(t *testing.T, request harness.Request) int {
	seconds, err := strconv.Atoi(request.Header.Get("Webhook-Timestamp"))
	require.NoError(t, err)
	return seconds
}

func binaryResponseCanBeReadBack(t *testing.T, sys *harness.System) {
	const reply = "\x00\xff\xfe"
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Body(200, reply))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(soon)})
	id := tenant.Send(`{}`)
	tenant.AwaitState(id, harness.Delivered)
	require.Equal(t, 1, receiver.Count())
	require.Equal(t, reply, string(tenant.Attempts(id)[0].GetResponseBody()))

	var overREST pb.ListAttemptsResponse
	tenant.API.REST(t, "GET", tenant.Path+"/deliveries/"+id+"/attempts", "").Decode(t, &overREST)
	require.Equal(t, reply, string(overREST.GetAttempts()[0].GetResponseBody()))

	cli := exec.CommandContext(t.Context(), harness.Binary(t), "deliveries", "show", id, "--json",
		"--tenant", tenant.ID, "--grpc-addr", sys.Process(harness.Query).GRPCAddr)
	cli.Env = append(harness.Environ(t.TempDir()), "RINGBACK_KEY="+tenant.Secret)
	out, err := cli.CombinedOutput()
	require.NoError(t, err, "%s", out)
	var printed struct {
		Attempts []struct {
			Body []byte `json:"response_body"`
		}
	}
	require.NoError(t, json.Unmarshal(out, &printed), "%s", out)
	require.Equal(t, reply, string(printed.Attempts[0].Body))
}

func statusDecidesWhenBodyHasNoEnd(t *testing.T, sys *harness.System) {
	endless := func(status int, piece string, pause time.Duration) http.HandlerFunc {
		return func(w http.ResponseWriter, request *http.Request) {
			w.WriteHeader(status)
			for {
				fmt.Fprint(w, piece)
				w.(http.Flusher).Flush()
				select {
				case <-request.Context().Done():
					return
				case <-time.After(pause):
				}
			}
		}
	}
	flood := strings.Repeat("x", 32<<10)
	cases := []struct {
		reply  http.HandlerFunc
		status int
		state  pb.DeliveryState
	}{
		{endless(200, flood, 0), 200, harness.Delivered},
		{endless(500, flood, 0), 500, harness.Expired},
		{endless(200, "x", time.Second), 200, harness.Delivered},
		{endless(500, "x", time.Second), 500, harness.Expired},
	}
	tenant, policy := sys.Tenant(t), harness.Retries()
	policy.Timeout = durationpb.New(8 * time.Second)
	var ids []string
	var receivers []*harness.Receiver
	for _, c := range cases {
		receiver := harness.NewReceiver(t, c.reply)
		endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
		ids = append(ids, tenant.Publish(&pb.Event{EndpointIds: []string{endpoint.GetId()}}).GetDeliveryIds()...)
		receivers = append(receivers, receiver)
	}
	for i, c := range cases {
		attempt := tenant.AwaitState(ids[i], c.state).GetLastAttempt()
		require.EqualValues(t, c.status, attempt.GetStatusCode())
		require.LessOrEqual(t, len(attempt.GetResponseBody()), 4096)
		harness.Await(t, func() bool { return receivers[i].Open() == 0 }, "the response is still being read")
	}
}

func urlIsSentUnchanged(t *testing.T, sys *harness.System) {
	for _, uri := range []string{"/run?p=576%3Ax&p=577%3Ay&sp=%2Ftriggers%2Frun", "/a%2fb//c/../d?z=1&a=%7e+&flag"} {
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
		require.Equal(t, receiver.URL+uri, tenant.Endpoint(&pb.Endpoint{Url: receiver.URL + uri}).GetUrl())
		tenant.Send(`{}`)
		require.Equal(t, uri, receiver.Await(1)[0].URI)
	}
}

func redirectIsNotFollowed(t *testing.T, sys *harness.System) {
	tenant, second := sys.Tenant(t), harness.NewReceiver(t)
	first := harness.NewReceiver(t, harness.Status(302, "Location", second.URL),
		harness.Status(307, "Location", second.URL))
	tenant.Endpoint(&pb.Endpoint{Url: first.URL, Policy: harness.Retries(soon)})
	id := tenant.Send(`{}`)
	tenant.AwaitState(id, harness.Expired)
	require.Equal(t, []int{302, 307}, statusesOf(tenant.AwaitAttempts(id, 2)))
	require.Zero(t, second.Connections())
}

func any2xxIsSuccess(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(soon)})
	for i, status := range []int{201, 202, 204, 299} {
		receiver.SetResponses(harness.Status(status))
		id := tenant.Send(`{}`)
		tenant.AwaitState(id, harness.Delivered)
		require.Equal(t, []int{status}, statusesOf(tenant.Attempts(id)))
		require.Equal(t, i+1, receiver.Count())
	}
}

func retryAfterLengthensDelay(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(429, "Retry-After", "3"), harness.Status(200))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Second)})
	tenant.Send(`{}`)
	requests := receiver.Await(2)
	require.GreaterOrEqual(t, requests[1].At.Sub(requests[0].At), 3*time.Second)
}

func eachEndpointIsRetried(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	receiver := harness.NewReceiver(t, harness.PerDelivery(harness.Status(500), harness.Status(200)))
	for range 3 {
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(soon)})
	}
	ids := tenant.Publish(&pb.Event{}).GetDeliveryIds()
	require.Len(t, ids, 3)
	for _, id := range ids {
		require.Equal(t, []int{500, 200}, statusesOf(tenant.AwaitAttempts(id, 2)))
	}
	require.Equal(t, map[string]int{ids[0]: 2, ids[1]: 2, ids[2]: 2}, arrivals(receiver))
}

func deliveryExpires(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(soon, soon)})
	id := tenant.Send(`{}`)
	require.NotEmpty(t, tenant.AwaitState(id, harness.Expired).GetStateReason())
	require.Len(t, tenant.AwaitAttempts(id, 3), 3)

	tenant = sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: &pb.Policy{
		RetryDelays: []*durationpb.Duration{durationpb.New(300 * time.Millisecond)}, RepeatLastDelay: new(true),
		ExpireAfter: durationpb.New(time.Second),
	}})
	require.LessOrEqual(t, tenant.AwaitState(tenant.Send(`{}`), harness.Expired).GetAttemptCount(), int32(5))
}

func nameResolvesLater(t *testing.T, sys *harness.System, dns *harness.DNS) {
	name := strings.ToLower(rand.Text()) + ".test"
	tenant, receiver := sys.Tenant(t), harness.NewCustomReceiver(t, func(server *httptest.Server) {
		server.TLS = &tls.Config{Certificates: []tls.Certificate{sys.CA.Issue(t, name).TLS}}
	})
	policy := harness.Retries(200 * time.Millisecond)
	policy.RepeatLastDelay, policy.MaxAttempts = new(true), new(int32(1000))
	tenant.Endpoint(&pb.Endpoint{Url: strings.Replace(receiver.URL, "127.0.0.1", name, 1), Policy: policy})
	id := tenant.Send(`{}`)

	require.Equal(t, pb.ErrorKind_ERROR_KIND_DNS, tenant.AwaitAttempts(id, 1)[0].GetError().GetKind())
	dns.Resolve(name, "127.0.0.1")
	tenant.AwaitState(id, harness.Delivered)
	require.Equal(t, 1, receiver.Count())
}

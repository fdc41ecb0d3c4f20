package security

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// A boundary is a limit, and a call that uses a given amount of it.
type boundary struct {
	field, limit string
	maxSize      int
	call         func(n int) error
}

func requireBoundaries(t *testing.T, edges ...boundary) {
	t.Helper()
	for _, e := range edges {
		require.NoError(t, e.call(e.maxSize), "%s at %s", e.field, e.limit)
		harness.RequireCode(t, e.call(e.maxSize+1), codes.InvalidArgument, e.field+":", e.limit)
	}
}

func text(n int) string { return strings.Repeat("x", n) }

// padded returns a string of n bytes that begins with prefix.
func padded(prefix string, n int) string { return prefix + text(n-len(prefix)) }

func names(n int) []string {
	all := make([]string, n)
	for i := range all {
		all[i] = fmt.Sprint("name-", i)
	}
	return all
}

func testEventLimits(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	with := func(set func(e *pb.Event, n int)) func(int) error {
		return func(n int) error {
			event := &pb.Event{Type: "t", ContentType: "text/plain"}
			set(event, n)
			_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: event})
			return err
		}
	}
	requireBoundaries(t,
		boundary{"body", "1 MiB", mib, with(func(e *pb.Event, n int) { e.Body = []byte(text(n)) })},
		boundary{"body", "128", 128, with(func(e *pb.Event, n int) {
			e.ContentType, e.Body = "application/json", []byte(strings.Repeat("[", n)+strings.Repeat("]", n))
		})},
		boundary{"type", "256", 256, with(func(e *pb.Event, n int) { e.Type = text(n) })},
		boundary{"content_type", "256", 256, with(func(e *pb.Event, n int) { e.ContentType = padded("text/", n) })},
		boundary{"idempotency_key", "256", 256, with(func(e *pb.Event, n int) { e.IdempotencyKey = text(n) })},
		boundary{"reference", "512", 512, with(func(e *pb.Event, n int) { e.Reference = text(n) })},
		boundary{"source_id", "512", 512, with(func(e *pb.Event, n int) { e.SourceId = text(n) })},
		boundary{"subjects", "100", 100, with(func(e *pb.Event, n int) { e.Subjects = names(n) })},
		boundary{"subjects", "256", 256, with(func(e *pb.Event, n int) { e.Subjects = []string{text(n)} })},
	)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: harness.NewReceiver(t).URL})
	requireBoundaries(t, boundary{
		"endpoint_ids", "10000", 10_000,
		with(func(e *pb.Event, n int) { e.EndpointIds = slices.Repeat([]string{"e"}, n) }),
	})
	require.Equal(t, http.StatusOK, tenant.API.REST(t, "POST", tenant.Path+"/events?type=t", text(mib)).Status)
}

func testBatchLimits(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	batch := func(events []*pb.Event) error {
		response, err := tenant.API.PublishBatch(t.Context(),
			&pb.PublishBatchRequest{TenantId: tenant.ID, Events: events})
		for _, result := range response.GetResults() {
			require.Nil(t, result.GetError())
		}
		return err
	}
	requireBoundaries(t,
		boundary{
			"events", "1000", 1000, func(n int) error { return batch(slices.Repeat([]*pb.Event{{Type: "t"}}, n)) },
		},
		boundary{"events", "16 MiB", 16 * mib, func(n int) error {
			var events []*pb.Event
			for body := range slices.Chunk(make([]byte, n), mib) {
				events = append(events, &pb.Event{Type: "t", ContentType: "text/plain", Body: body})
			}
			return batch(events)
		}},
	)
}

func testUploadLimit(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	requireBoundaries(t, boundary{"data", "64 MiB", 64 * mib, func(n int) error {
		uploaded, err := upload(t, tenant, make([]byte, mib), n)
		if err == nil {
			require.EqualValues(t, n, uploaded.GetSize())
		}
		return err
	}})
}

func testEndpointLimits(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL+"/"
	with := func(set func(e *pb.Endpoint, n int)) func(int) error {
		return func(n int) error {
			endpoint := &pb.Endpoint{Url: url}
			set(endpoint, n)
			return saveEndpoint(t, tenant, endpoint)
		}
	}
	requireBoundaries(t,
		boundary{"id", "128", 128, with(func(e *pb.Endpoint, n int) { e.Id = text(n) })},
		boundary{"url", "8 KiB", 8 * kib, with(func(e *pb.Endpoint, n int) { e.Url = padded(url, n) })},
		boundary{
			"headers", "8 KiB", 8 * kib,
			with(func(e *pb.Endpoint, n int) { e.Headers = map[string]string{"A": text(n - 1)} }),
		},
		boundary{"headers", "32", 32, with(func(e *pb.Endpoint, n int) {
			e.Headers = map[string]string{}
			for _, name := range names(n) {
				e.Headers[name] = "x"
			}
		})},
		boundary{
			"auth.bearer", "8 KiB", 8 * kib,
			with(func(e *pb.Endpoint, n int) { e.Auth = &pb.Auth{Method: &pb.Auth_Bearer{Bearer: text(n)}} }),
		},
		boundary{"event_types", "256", 256, with(func(e *pb.Endpoint, n int) { e.EventTypes = names(n) })},
		boundary{"subjects", "100", 100, with(func(e *pb.Endpoint, n int) { e.Subjects = names(n) })},
		boundary{"filter", "4 KiB", 4 * kib, with(func(e *pb.Endpoint, n int) { e.Filter = padded("true // ", n) })},
		boundary{"description", "4096", 4 * kib, with(func(e *pb.Endpoint, n int) { e.Description = text(n) })},
		boundary{"policy.retry_delays", "100", 100, with(func(e *pb.Endpoint, n int) {
			e.Policy = harness.Retries(slices.Repeat([]time.Duration{time.Second}, n)...)
		})},
		boundary{"policy.timeout", "60s", 60_000, with(func(e *pb.Endpoint, n int) {
			e.Policy = &pb.Policy{Timeout: durationpb.New(time.Duration(n) * time.Millisecond)}
		})},
		boundary{"id", "64", 64, func(n int) error {
			_, err := sys.Admin.CreateTenant(t.Context(),
				&pb.CreateTenantRequest{Tenant: &pb.Tenant{Id: padded(tenant.ID, n)}})
			return err
		}},
	)
	tenant.Publish(&pb.Event{Type: "name-255", Subjects: []string{"name-99"}})
	tenant.AwaitCount(harness.Delivered, 11) // Each of those that were saved also works.
}

func testBroadcastLimit(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	hook := &pb.Endpoint{Url: url, Profile: pb.Profile_PROFILE_ORCID, Subjects: []string{"0000-0002-1694-233X"}}
	for range 100 {
		tenant.Endpoint(hook)
	}
	harness.RequireCode(t, saveEndpoint(t, tenant, hook), codes.ResourceExhausted, "subjects:", "100")
	sys.Tenant(t).Endpoint(hook)
	published, err := sys.Admin.Publish(t.Context(), &pb.PublishRequest{
		TenantId: "-", Event: &pb.Event{Type: "t", Subjects: []string{"0000-0002-1694-233x"}},
	})
	require.NoError(t, err)
	require.Len(t, published.GetDeliveryIds(), 101)
}

// sendPartial connects to addr and writes the start of a request, but never the rest.
func sendPartial(t *testing.T, addr, start string) net.Conn {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", addr)
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(harness.WaitTimeout)))
	_, _ = io.WriteString(conn, start) // The server may reject the request before the write ends.
	return conn
}

// None of these requests is ever completed, so a response shows that the gateway did not wait for the rest.
func testRejectedWithoutReading(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	declared := func(n int) string { return fmt.Sprintf("Content-Length: %d\r\n\r\n", n) }
	for _, c := range []struct {
		path, rest string
		status     int
		words      string
	}{
		{"/events?type=t", declared(mib + 1), 413, "body: over the limit of 1 MiB"},
		{
			"/events?type=t", fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s", 64*mib, text(mib+300*kib)),
			413, "1 MiB",
		},
		{"/payloads", declared(64*mib + 1), 413, "payload: over the limit of 64 MiB"},
		{"/events:batch", declared(24*mib + 1), 413, "events: over the limit of 16 MiB"},
		{"/endpoints", declared(mib + 1), 413, "1 MiB"},
		{"/endpoints", "A: " + text(72*kib), 431, ""},
	} {
		conn := sendPartial(t, sys.Process(harness.Gateway).HTTPAddr,
			fmt.Sprintf("POST %s HTTP/1.1\r\nHost: h\r\nAuthorization: %s\r\n%s", tenant.Path+c.path,
				tenant.API.Credentials, c.rest))
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		require.NoError(t, err, c.path)
		body, err := io.ReadAll(response.Body)
		response.Body.Close()
		require.NoError(t, err, c.path)
		require.Equal(t, c.status, response.StatusCode, "%s: %s", c.path, body)
		require.Contains(t, string(body), c.words)
	}
}

func testRequestLimits(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	require.Equal(t, http.StatusOK, tenant.API.REST(t, "GET", "/v1/caller", "", "A", text(63*kib)).Status)
	for size, fits := range map[int]bool{31 * kib: true, 32 * kib: false} {
		_, err := tenant.API.GetCaller(metadata.AppendToOutgoingContext(t.Context(), "a", text(size)),
			&pb.GetCallerRequest{})
		require.Equal(t, fits, err == nil, err)
	}
	nested := func(levels int) harness.Response {
		return sys.Admin.REST(t, "PUT", "/v1/event-types/deep",
			`{"example":`+strings.Repeat("[", levels-1)+"1"+strings.Repeat("]", levels-1)+"}")
	}
	require.Equal(t, http.StatusOK, nested(64).Status)
	require.Contains(t, string(nested(65).Body), "64 levels")
	require.Equal(t, http.StatusBadRequest, nested(400_000).Status)
}

// stall opens connections that never complete their first request. The returned function waits until the server has
// closed them.
func stall(t *testing.T, sys *harness.System) (awaitClosed func()) {
	up := sys.Process(harness.Gateway)
	conns := []net.Conn{
		sendPartial(t, up.HTTPAddr, "GET / HTTP/1.1\r\nHo"), sendPartial(t, up.OpsAddr, "GET / HTTP/1.1\r\nHo"),
		sendPartial(t, up.GRPCAddr, "PRI * "),
	}
	return func() {
		for _, conn := range conns {
			require.NoError(t, conn.SetDeadline(time.Now().Add(harness.WaitTimeout)))
			_, err := io.Copy(io.Discard, conn)
			require.NoError(t, err, "the server at %v still waits", conn.RemoteAddr())
		}
	}
}

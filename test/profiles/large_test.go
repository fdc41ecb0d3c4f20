package profiles

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const largestUpload = 64 << 20

func randomStream() io.Reader { return rand.NewChaCha8([32]byte{}) }

// liveHeap returns the size in bytes of a process's heap after garbage collection.
func liveHeap(t *testing.T, p *harness.Process) float64 {
	for range 2 { // Pools keep their buffers through one collection.
		_, err := p.Ops("/debug/pprof/heap?gc=1")
		require.NoError(t, err)
	}
	return p.Metric(t, "go_memstats_heap_alloc_bytes")
}

// TestLargestUpload runs separate services, so that the broker's memory is not counted as theirs.
func TestLargestUpload(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Set("pprof", "true"))
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(endpointOf(crossref, receiver.URL))
	before := map[*harness.Process]float64{}
	for _, p := range sys.Processes(harness.Gateway, harness.Ingest, harness.Query) {
		before[p] = liveHeap(t, p)
	}
	// transfer pauses after each quarter to check that no service is buffering the payload.
	transfer := func(to io.Writer, from io.Reader) []byte {
		sum := sha256.New()
		for range 4 {
			_, err := io.CopyN(io.MultiWriter(to, sum), from, largestUpload/4)
			require.NoError(t, err)
			for p, was := range before {
				require.Less(t, liveHeap(t, p)-was, float64(largestUpload/2), p.Name)
			}
		}
		return sum.Sum(nil)
	}

	conn, err := net.Dial("tcp", sys.Process(harness.Gateway).HTTPAddr)
	require.NoError(t, err)
	defer conn.Close()
	fmt.Fprint(conn, wire("POST "+tenant.Path+"/payloads HTTP/1.1", "Host: localhost",
		"Authorization: "+string(tenant.API.Credentials),
		"Content-Type: "+xmlType, fmt.Sprint("Content-Length: ", largestUpload), "", ""))
	sent := transfer(conn, randomStream())
	stored, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	defer stored.Body.Close()
	responseBody, err := io.ReadAll(stored.Body)
	require.NoError(t, err)
	var upload pb.UploadPayloadResponse
	harness.Response{Status: stored.StatusCode, Body: responseBody}.Decode(t, &upload)
	require.EqualValues(t, largestUpload, upload.GetSize())

	tenant.Publish(&pb.Event{PayloadId: upload.GetPayloadId()})
	fetched, err := harness.HTTPClient().Get(receiver.Await(1)[0].Header.Get(retrieveHeader))
	require.NoError(t, err)
	defer fetched.Body.Close()
	require.Equal(t, xmlType, fetched.Header.Get("Content-Type"))
	require.EqualValues(t, largestUpload, fetched.ContentLength)
	require.Equal(t, sent, transfer(io.Discard, fetched.Body))

	_, err = uploadInChunks(t, tenant, make([]byte, largestUpload+1))
	harness.RequireCode(t, err, codes.InvalidArgument, "64 MiB")
}

func uploadInChunks(t *testing.T, tenant *harness.Tenant, payload []byte) (*pb.UploadPayloadResponse, error) {
	stream, err := tenant.API.UploadPayload(t.Context())
	require.NoError(t, err)
	for piece := range slices.Chunk(payload, 300_001) {
		if stream.Send(&pb.UploadPayloadRequest{TenantId: tenant.ID, ContentType: xmlType, Data: piece}) != nil {
			break
		}
	}
	return stream.CloseAndRecv()
}

func uploadOverGRPC(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	payload, err := io.ReadAll(io.LimitReader(randomStream(), 2<<20))
	require.NoError(t, err)
	upload, err := uploadInChunks(t, tenant, payload)
	require.NoError(t, err)
	event := tenant.Publish(&pb.Event{PayloadId: upload.GetPayloadId()})

	stream, err := tenant.API.GetPayload(t.Context(), &pb.GetPayloadRequest{TenantId: tenant.ID, Id: event.GetId()})
	require.NoError(t, err)
	first, err := stream.Recv()
	require.NoError(t, err)
	require.Equal(t, xmlType, first.GetContentType())
	got := first.GetData()
	for {
		chunk, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		require.NoError(t, err)
		got = append(got, chunk.GetData()...)
	}
	require.True(t, bytes.Equal(payload, got))
}

func TestAWeekOfAttempts(t *testing.T) {
	t.Parallel()
	const n = 1200
	sys := up(t)
	m, receiver := newMember(t, sys), harness.NewReceiver(t,
		append(slices.Repeat([]http.HandlerFunc{harness.Status(404)}, n-1), harness.Status(200))...)
	endpoint := endpointOf(crossref, receiver.URL)
	endpoint.Id, endpoint.Policy.RetryDelays = "e", durations(time.Millisecond)
	// Ordered retries do not wait for the broker's schedules, which fire only four times a second.
	endpoint.Policy.Ordered = new(true)
	id := sendTo(m.Tenant, endpoint)

	requests := receiver.Await(n)
	require.Equal(t, requests[0].Header, requests[n-1].Header)
	require.EqualValues(t, n, m.AwaitState(id, harness.Delivered).GetAttemptCount())
	attempts, found := m.Attempts(id), decode[[]foundCallback](t, m.call("GET", findRoute, "notifyEndpoints", "e"))
	require.Len(t, attempts, n)
	require.Len(t, found, 1)
	require.Len(t, found[0].Audit, n)
	for i, attempt := range attempts {
		require.EqualValues(t, i+1, attempt.GetNumber())
		require.Equal(t, i == n-1, attempt.GetStatusCode() == 200)
		require.Equal(t, "http status "+strconv.Itoa(int(attempt.GetStatusCode())), found[0].Audit[i].Explanation)
	}
	require.Equal(t, n, receiver.Count())
}

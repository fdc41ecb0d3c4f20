package bench

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"hash/maphash"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// The path of a request selects the sink's response.
const (
	ok        = "/ok"
	typical   = "/50ms"
	slow      = "/slow"
	verySlow  = "/very-slow"
	hang      = "/hang"
	failOnce  = "/fail-once"
	postponed = "/put-off" // 429 with Retry-After, until sink.postponedUntil.
)

const slowResponse = 200 * time.Millisecond

// A sink receives deliveries. It implements a minimal subset of HTTP to leave the CPU to the system under test, and
// listens on several ports so that the per-host cap does not limit a case.
type sink struct {
	urls           []string
	postponedUntil atomic.Int64
	// If retryDelay is set, latency is measured from that long after a delivery's failed attempt.
	retryDelay atomic.Int64
	seed       maphash.Seed

	mu        sync.Mutex
	requests  map[uint64]int // By the hash of the webhook-id.
	failedAt  map[uint64]time.Time
	distinct  int
	accepted  int
	timed     bool
	latencies []float64
}

func newSink(b *testing.B) *sink { return startSink(b, nil) }

// startSink returns a sink that serves HTTPS, or plain HTTP if secure is nil.
func startSink(b *testing.B, secure *tls.Config) *sink {
	s := &sink{seed: maphash.MakeSeed(), requests: map[uint64]int{}, failedAt: map[uint64]time.Time{}}
	for range 16 {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(b, err)
		b.Cleanup(func() { listener.Close() })
		scheme := "http://"
		if secure != nil {
			scheme, listener = "https://", tls.NewListener(listener, secure)
		}
		s.urls = append(s.urls, scheme+listener.Addr().String())
		go func() {
			for {
				conn, err := listener.Accept()
				if err != nil {
					return
				}
				go s.serve(conn)
			}
		}()
	}
	return s
}

func (s *sink) url(n int, path string) string { return s.urls[n%len(s.urls)] + path }

func (s *sink) serve(conn net.Conn) {
	defer conn.Close()
	in := bufio.NewReader(conn)
	for {
		got, err := s.read(in)
		if err != nil {
			return
		}
		if got.path == hang {
			_, _ = io.Copy(io.Discard, in)
			return
		}
		if got.path == verySlow {
			<-time.After(10 * slowResponse)
		}
		if got.path == typical {
			<-time.After(50 * time.Millisecond)
		}
		if got.path == slow {
			<-time.After(slowResponse)
		}
		if _, err := io.WriteString(conn, s.respond(got)); err != nil {
			return
		}
	}
}

type arrival struct {
	path string
	id   uint64 // 0 without a webhook-id.
	due  int64
	// members holds the hashes of the delivery ids in a batched request, in place of id.
	members []uint64
}

func (s *sink) read(in *bufio.Reader) (arrival, error) {
	var got arrival
	length, batched := 0, false
	for {
		line, err := in.ReadSlice('\n')
		if err != nil {
			return got, err
		}
		name, value, found := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
		if !found {
			break
		}
		switch {
		case got.path == "":
			got.path = string(bytes.TrimSuffix(value, []byte(" HTTP/1.1")))
		case bytes.EqualFold(name, []byte("content-length:")):
			length, _ = strconv.Atoi(string(value))
		case bytes.EqualFold(name, []byte("webhook-id:")):
			got.id, batched = maphash.Bytes(s.seed, value), bytes.HasPrefix(value, []byte("bat_"))
		}
	}
	if batched {
		body := make([]byte, length)
		_, err := io.ReadFull(in, body)
		for _, element := range bytes.Split(body, []byte(`{"id":"`))[1:] {
			id, _, _ := bytes.Cut(element, []byte(`"`))
			got.members = append(got.members, maphash.Bytes(s.seed, id))
		}
		return got, err
	}
	head, _ := in.Peek(min(length, 200))
	if _, rest, found := bytes.Cut(head, []byte(duePrefix)); found && len(rest) >= 19 {
		got.due, _ = strconv.ParseInt(string(rest[:19]), 10, 64)
	}
	_, err := in.Discard(length)
	return got, err
}

func (s *sink) respond(got arrival) string {
	const end = "Content-Length: 0\r\n\r\n"
	if len(got.members) > 0 {
		for _, id := range got.members {
			s.respond(arrival{path: ok, id: id})
		}
		return "HTTP/1.1 200 OK\r\n" + end
	}
	now := time.Now()
	if until := time.Unix(s.postponedUntil.Load(), 0); got.path == postponed && now.Before(until) {
		return "HTTP/1.1 429 Too Many Requests\r\nRetry-After: " + until.UTC().Format(http.TimeFormat) + "\r\n" + end
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	earlier := s.requests[got.id]
	s.requests[got.id]++
	if got.path == failOnce {
		earlier--
		if delay := time.Duration(s.retryDelay.Load()); delay > 0 && earlier < 0 {
			s.failedAt[got.id] = now
		} else if delay > 0 {
			got.due = s.failedAt[got.id].Add(delay).UnixNano()
		}
		if earlier < 0 {
			return "HTTP/1.1 500 Internal Server Error\r\n" + end
		}
	}
	s.accepted++
	if earlier == 0 || got.id == 0 {
		s.distinct++
		if s.timed {
			s.latencies = append(s.latencies, now.Sub(time.Unix(0, got.due)).Seconds())
		}
	}
	return "HTTP/1.1 200 OK\r\n" + end
}

// reset clears the counts before a run. If timed is set, the sink also records latencies.
func (s *sink) reset(timed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.requests)
	s.distinct, s.accepted, s.timed, s.latencies = 0, 0, timed, nil
}

// await waits for n distinct deliveries. After 30 seconds without a new one, the rest count as lost.
func (s *sink) await(n int) {
	last, changed := 0, time.Now()
	for ; last < n && time.Since(changed) < 30*time.Second; <-time.After(5 * time.Millisecond) {
		s.mu.Lock()
		if s.distinct > last {
			last, changed = s.distinct, time.Now()
		}
		s.mu.Unlock()
	}
}

// totals ends a run that expected n deliveries, and computes its totals.
func (s *sink) totals(n int) sample {
	s.mu.Lock()
	defer s.mu.Unlock()
	result := sample{lost: max(0, n-s.distinct), duplicates: s.accepted - min(n, s.distinct)}
	slices.Sort(s.latencies)
	if len(s.latencies) > 0 {
		result.median, result.p99 = s.latencies[len(s.latencies)/2], s.latencies[len(s.latencies)*99/100]
	}
	return result
}

package bench

import (
	"bufio"
	"bytes"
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

// A request's path chooses its answer.
const (
	ok       = "/ok"
	slow     = "/slow"
	hang     = "/hang"
	failOnce = "/fail-once"
	putOff   = "/put-off" // 429 with Retry-After, until putOffUntil.
)

const slowAnswer = 200 * time.Millisecond

// A sink receives requests. It knows just enough HTTP for them, to leave the cores to what is measured, and listens
// on several ports, so that the cap for one host and port is not what limits a case.
type sink struct {
	addrs       []string
	putOffUntil atomic.Int64
	seed        maphash.Seed

	mu        sync.Mutex
	requests  map[uint64]int // By the hash of the webhook-id.
	distinct  int
	accepted  int
	timed     bool
	latencies []float64
}

func newSink(b *testing.B) *sink {
	s := &sink{seed: maphash.MakeSeed(), requests: map[uint64]int{}}
	for range 16 {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(b, err)
		b.Cleanup(func() { listener.Close() })
		s.addrs = append(s.addrs, listener.Addr().String())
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

func (s *sink) url(n int, path string) string { return "http://" + s.addrs[n%len(s.addrs)] + path }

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
		if got.path == slow {
			<-time.After(slowAnswer)
		}
		if _, err := io.WriteString(conn, s.answer(got)); err != nil {
			return
		}
	}
}

type arrival struct {
	path string
	id   uint64 // 0 without a webhook-id.
	due  int64
}

func (s *sink) read(in *bufio.Reader) (arrival, error) {
	var got arrival
	length := 0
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
			got.id = maphash.Bytes(s.seed, value)
		}
	}
	head, _ := in.Peek(min(length, 200))
	if _, rest, found := bytes.Cut(head, []byte(dueMark)); found && len(rest) >= 19 {
		got.due, _ = strconv.ParseInt(string(rest[:19]), 10, 64)
	}
	_, err := in.Discard(length)
	return got, err
}

func (s *sink) answer(got arrival) string {
	const end = "Content-Length: 0\r\n\r\n"
	now := time.Now()
	if until := time.Unix(s.putOffUntil.Load(), 0); got.path == putOff && now.Before(until) {
		return "HTTP/1.1 429 Too Many Requests\r\nRetry-After: " + until.UTC().Format(http.TimeFormat) + "\r\n" + end
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	earlier := s.requests[got.id]
	s.requests[got.id]++
	if got.path == failOnce {
		if earlier--; earlier < 0 {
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

// reset begins a run.
func (s *sink) reset(timed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.requests)
	s.distinct, s.accepted, s.timed, s.latencies = 0, 0, timed, nil
}

// await waits for n distinct deliveries. Those that have not come after half a minute of silence are lost.
func (s *sink) await(n int) {
	for last, changed := 0, time.Now(); last < n && time.Since(changed) < 30*time.Second; <-time.After(5 * time.Millisecond) {
		s.mu.Lock()
		if s.distinct > last {
			last, changed = s.distinct, time.Now()
		}
		s.mu.Unlock()
	}
}

// tally ends a run that should have had n deliveries.
func (s *sink) tally(n int) sample {
	s.mu.Lock()
	defer s.mu.Unlock()
	result := sample{lost: max(0, n-s.distinct), duplicates: s.accepted - min(n, s.distinct)}
	if slices.Sort(s.latencies); len(s.latencies) > 0 {
		result.median, result.p99 = s.latencies[len(s.latencies)/2], s.latencies[len(s.latencies)*99/100]
	}
	return result
}

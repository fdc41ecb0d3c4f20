package harness

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"
)

// A Request is a request recorded by a Receiver.
type Request struct {
	Method string
	URI    string // Exactly as in the request line.
	Host   string
	Header http.Header
	Body   []byte
	At     time.Time
	TLS    *tls.ConnectionState
}

// ID returns the request's webhook-id header.
func (r Request) ID() string { return r.Header.Get("Webhook-Id") }

// A Receiver is an HTTP server that records its requests and responds from a script: the first handler serves the first
// request, and so on, and the last handler serves all the rest. Without a script it responds with 200.
type Receiver struct {
	URL    string           // Without a path.
	Server *httptest.Server // For CloseClientConnections and the like.

	t           testing.TB
	mu          sync.Mutex
	script      []http.HandlerFunc
	requests    []Request
	open, peak  int
	connections int
}

// NewReceiver starts a plain HTTP receiver.
func NewReceiver(t testing.TB, script ...http.HandlerFunc) *Receiver {
	return NewCustomReceiver(t, func(*httptest.Server) {}, script...)
}

// NewTLSReceiver starts an HTTPS receiver with a certificate from ca. A System trusts System.CA.
func NewTLSReceiver(t testing.TB, ca *CA, script ...http.HandlerFunc) *Receiver {
	t.Helper()
	config := &tls.Config{Certificates: []tls.Certificate{ca.Issue(t).TLS}}
	return NewCustomReceiver(t, func(server *httptest.Server) { server.TLS = config }, script...)
}

// NewCustomReceiver lets adjust change the server before it starts. It speaks HTTPS if adjust sets TLS.
func NewCustomReceiver(t testing.TB, adjust func(*httptest.Server), script ...http.HandlerFunc) *Receiver {
	r := &Receiver{t: t, script: script}
	r.Server = httptest.NewUnstartedServer(http.HandlerFunc(r.serve))
	r.Server.Config.ErrorLog = log.New(io.Discard, "", 0)
	r.Server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.connections++
		}
	}
	adjust(r.Server)
	if r.Server.TLS != nil {
		r.Server.StartTLS()
	} else {
		r.Server.Start()
	}
	r.URL = r.Server.URL
	// The http.Server's Close, unlike httptest's, does not wait for requests that hang.
	t.Cleanup(func() { r.Server.Config.Close() })
	return r
}

func (r *Receiver) serve(w http.ResponseWriter, request *http.Request) {
	body, err := io.ReadAll(request.Body)
	if err != nil {
		return
	}
	request.Body = io.NopCloser(bytes.NewReader(body))

	r.mu.Lock()
	r.requests = append(r.requests, Request{
		Method: request.Method, URI: request.RequestURI, Host: request.Host, Header: request.Header,
		Body: body, At: time.Now(), TLS: request.TLS,
	})
	r.open++
	r.peak = max(r.peak, r.open)
	handler := Status(http.StatusOK)
	if len(r.script) > 0 {
		handler = r.script[0]
	}
	if len(r.script) > 1 {
		r.script = r.script[1:]
	}
	r.mu.Unlock()

	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.open--
	}()
	handler(w, request)
}

// SetResponses replaces the script.
func (r *Receiver) SetResponses(script ...http.HandlerFunc) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.script = script
}

// Requests returns the requests received so far, in order of arrival.
func (r *Receiver) Requests() []Request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.requests)
}

// Count returns the number of requests received.
func (r *Receiver) Count() int { return r.read(func() int { return len(r.requests) }) }

// Open returns the number of requests that are waiting for a response.
func (r *Receiver) Open() int { return r.read(func() int { return r.open }) }

// Peak returns the highest value that Open has had.
func (r *Receiver) Peak() int { return r.read(func() int { return r.peak }) }

// Connections returns the number of connections accepted.
func (r *Receiver) Connections() int { return r.read(func() int { return r.connections }) }

func (r *Receiver) read(value func() int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return value()
}

// Await waits for at least n requests and returns all received so far. It fails the test only if no new request arrives
// for WaitTimeout.
func (r *Receiver) Await(n int) []Request {
	r.t.Helper()
	for seen := r.Count(); seen < n; seen = r.Count() {
		Eventually(r.t, func() error {
			if r.Count() == seen {
				return fmt.Errorf("the receiver has %d of %d requests", seen, n)
			}
			return nil
		})
	}
	return r.Requests()
}

// Status responds with a status and no body. headers alternates names and values.
func Status(code int, headers ...string) http.HandlerFunc { return Body(code, "", headers...) }

// Body responds with a status and a body.
func Body(code int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		w.WriteHeader(code)
		_, _ = io.WriteString(w, body)
	}
}

// Hang never responds.
func Hang() http.HandlerFunc { return Hold(nil, nil) }

// Hold waits until release is closed and then calls then.
func Hold(release <-chan struct{}, then http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		select {
		case <-release:
			then(w, request)
		case <-request.Context().Done():
			panic(http.ErrAbortHandler)
		}
	}
}

// Slow waits for delay and then calls then.
func Slow(delay time.Duration, then http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		release := make(chan struct{})
		defer time.AfterFunc(delay, func() { close(release) }).Stop()
		Hold(release, then)(w, request)
	}
}

// PerDelivery follows the script separately for each webhook-id.
func PerDelivery(script ...http.HandlerFunc) http.HandlerFunc {
	var mu sync.Mutex
	seen := map[string]int{}
	return func(w http.ResponseWriter, request *http.Request) {
		id := request.Header.Get("Webhook-Id")
		mu.Lock()
		handler := script[min(seen[id], len(script)-1)]
		seen[id]++
		mu.Unlock()
		handler(w, request)
	}
}

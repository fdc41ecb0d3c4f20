package faults

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// Each tenant has these endpoints, which together cover every path through the dispatcher.
const (
	steady     = "steady"     // Accepts at once.
	flaky      = "flaky"      // Fails each delivery once.
	narrow     = "narrow"     // Is slow and takes two at a time, so that its deliveries wait in a lane.
	dead       = "dead"       // Always fails.
	ordered    = "ordered"    // Fails some deliveries once, which holds up the rest.
	coalescing = "coalescing" // Receives only the last of a run of events.
)

// deadAttempts is the number of attempts in the dead endpoint's retry plan.
const deadAttempts = 3

// endpoints returns a tenant's endpoints. Each subscribes to the event type that equals its id, and the first three
// also subscribe to "fan".
func endpoints(url string) []*pb.Endpoint {
	var all []*pb.Endpoint
	for _, id := range []string{steady, flaky, narrow, dead, ordered, coalescing} {
		e := &pb.Endpoint{
			Id: id, Url: url + "/" + id, EventTypes: []string{id}, RawBody: true,
			Policy: harness.Retries(slices.Repeat([]time.Duration{300 * time.Millisecond}, 50)...),
		}
		switch id {
		case narrow:
			e.Policy.MaxInFlight = new(int32(2))
		case dead:
			e.Policy.MaxAttempts = new(int32(deadAttempts))
		case ordered:
			e.Policy.Ordered = new(true)
		case coalescing:
			e.Policy.CoalesceWindow = durationpb.New(time.Second)
		}
		if slices.Contains(reaches("fan"), id) {
			e.EventTypes = append(e.EventTypes, "fan")
		}
		all = append(all, e)
	}
	return all
}

// reaches returns the endpoints that an event of the given type must reach.
func reaches(eventType string) []string {
	if eventType == "fan" {
		return []string{flaky, narrow, steady}
	}
	return []string{eventType}
}

// A receiver serves every endpoint. Each response has a unique body, so that the attempts in the history can be matched
// with requests.
type receiver struct {
	url   string
	pause sync.RWMutex // Held for writing to delay the responses.

	mu       sync.Mutex
	requests []request
	seen     map[string]bool
	latest   time.Time
}

func newReceiver(t *testing.T) *receiver {
	r := &receiver{seen: map[string]bool{}}
	server := httptest.NewServer(r)
	t.Cleanup(func() { server.Config.Close() })
	r.url = server.URL
	return r
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, in *http.Request) {
	got := request{delivery: in.Header.Get("Webhook-Id"), endpoint: strings.TrimPrefix(in.URL.Path, "/")}
	if err := json.NewDecoder(in.Body).Decode(&got.body); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}

	r.mu.Lock()
	failsOnce := got.endpoint == flaky || got.endpoint == ordered && got.body.N%10 == 0
	got.accepted = got.endpoint != dead && (!failsOnce || r.seen[got.delivery])
	got.at, got.responseBody = time.Now(), strconv.Itoa(len(r.requests))
	r.requests, r.seen[got.delivery] = append(r.requests, got), true
	if got.body.Made.After(r.latest) {
		r.latest = got.body.Made
	}
	r.mu.Unlock()

	if got.endpoint == narrow {
		<-time.After(20 * time.Millisecond)
	}
	r.pause.RLock()
	defer r.pause.RUnlock()
	if !got.accepted {
		w.WriteHeader(http.StatusInternalServerError)
	}
	_, _ = w.Write([]byte(got.responseBody))
}

// newest returns the creation time of the most recent event that has arrived.
func (r *receiver) newest() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.latest
}

func (r *receiver) record() []request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.requests)
}

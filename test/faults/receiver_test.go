package faults

import (
	"encoding/json"
	"net"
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

	bySubject      = "by-subject"      // Is like ordered, but for each of several subjects.
	batched        = "batched"         // Takes batches, and fails some of them.
	orderedBatches = "ordered-batches" // Does so in order.
	polled         = "polled"          // Has a poller, which lets some leases end.
)

// subjectCount is how many subjects the events for bySubject use, in rotation.
const subjectCount = 4

// deadAttempts is the number of attempts in the dead endpoint's retry plan.
const deadAttempts = 3

// endpoints returns a tenant's endpoints. Each subscribes to the event type that equals its id, and the first three
// also subscribe to "fan".
func endpoints(url string) []*pb.Endpoint {
	var all []*pb.Endpoint
	for _, id := range []string{steady, flaky, narrow, dead, ordered, coalescing, bySubject, batched, orderedBatches} {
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
		case bySubject:
			e.Policy.Ordered, e.Policy.OrderBy = new(true), pb.OrderBy_ORDER_BY_SUBJECT.Enum()
		case batched, orderedBatches:
			e.Policy.Batch = &pb.BatchPolicy{MaxEvents: 5, MaxWait: durationpb.New(700 * time.Millisecond)}
			e.Policy.Ordered, e.RawBody = new(id == orderedBatches), false
		}
		if slices.Contains(reaches("fan"), id) {
			e.EventTypes = append(e.EventTypes, "fan")
		}
		all = append(all, e)
	}
	return append(all, &pb.Endpoint{Id: polled, EventTypes: []string{polled}, Polling: true})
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
	endpoint := strings.TrimPrefix(in.URL.Path, "/")
	got, err := readRequests(in, endpoint)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	for i := range got {
		got[i].sender, _, _ = net.SplitHostPort(in.RemoteAddr)
	}
	accepted, responseBody := r.add(got...)
	if endpoint == narrow {
		<-time.After(20 * time.Millisecond)
	}
	r.pause.RLock()
	defer r.pause.RUnlock()
	if !accepted {
		w.WriteHeader(http.StatusInternalServerError)
	}
	_, _ = w.Write([]byte(responseBody))
}

// readRequests returns one request for each delivery in an HTTP request.
func readRequests(in *http.Request, endpoint string) (got []request, err error) {
	if endpoint != batched && endpoint != orderedBatches {
		got = []request{{delivery: in.Header.Get("Webhook-Id"), endpoint: endpoint}}
		return got, json.NewDecoder(in.Body).Decode(&got[0].body)
	}
	var batch struct {
		Events []struct {
			ID   string
			Data body
		}
	}
	err = json.NewDecoder(in.Body).Decode(&batch)
	for _, element := range batch.Events {
		got = append(got, request{delivery: element.ID, endpoint: endpoint, body: element.Data})
	}
	return got, err
}

// add records requests that arrived together, and decides on their common response. A poller has no response body.
func (r *receiver) add(together ...request) (accepted bool, responseBody string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	accepted = !slices.ContainsFunc(together, func(got request) bool {
		return got.endpoint == dead || failsOnce(got) && !r.seen[got.delivery]
	})
	if together[0].endpoint != polled {
		responseBody = strconv.Itoa(len(r.requests))
	}
	for i, got := range together {
		got.at, got.accepted, got.responseBody, got.follows = time.Now(), accepted, responseBody, i > 0
		r.requests, r.seen[got.delivery] = append(r.requests, got), true
		if got.body.Made.After(r.latest) {
			r.latest = got.body.Made
		}
	}
	return accepted, responseBody
}

func failsOnce(got request) bool {
	switch got.endpoint {
	case ordered, bySubject, batched, orderedBatches, polled:
		return got.body.N%10 == 0
	}
	return got.endpoint == flaky
}

// newest returns the creation time of the most recent event that has arrived.
func (r *receiver) newest() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.latest
}

// cameAgain reports whether there has been a later request for each delivery that a sender, or any if that is "", sent
// during a span. It leaves out the deliveries that need not be sent again, or not soon.
func (r *receiver) cameAgain(during span, sender string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	later := map[string]bool{}
	for _, got := range slices.Backward(r.requests) {
		switch {
		case got.at.Before(during.from):
			return true
		case got.at.After(during.until):
			later[got.delivery] = true
		case slices.Contains([]string{narrow, coalescing, polled}, got.endpoint):
		case !later[got.delivery] && (sender == "" || got.sender == sender):
			return false
		}
	}
	return true
}

func (r *receiver) record() []request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.requests)
}

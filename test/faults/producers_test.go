package faults

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// callTimeout is how long a producer waits for a response before it retries.
const callTimeout = 3 * time.Second

// A body is what each event carries.
type body struct {
	Producer string
	N        int
	Made     time.Time
}

func (b body) key() string { return fmt.Sprint(b.Producer, "-", b.N) }

// A producer publishes sequentially, and retries each call until it is accepted.
type producer struct {
	name   string
	tenant *harness.Tenant
	types  []string // Used in rotation.
	rate   float64  // Events a second.
	batch  int
	call   publishCall
	made   int
}

// A publishCall is one of the ways to publish events.
type publishCall func(context.Context, *harness.Tenant, []*pb.Event) ([]*pb.PublishResult, error)

// producers holds all the producers and their record of accepted events.
type producers struct {
	all           []*producer
	refusedAsFull atomic.Int64
	pause         sync.RWMutex // Held for reading during a call.
	stopping      chan struct{}
	running       *errgroup.Group

	mu     sync.Mutex
	events []event
}

func newProducers(sys *harness.System, tenants []*harness.Tenant, plan plan) *producers {
	mix := []string{steady, flaky, steady, "fan", steady, coalescing, steady, narrow, batched, dead, polled}
	bulk := append(slices.Repeat([]string{steady}, 49), flaky)
	ps := &producers{}
	for i, tenant := range tenants {
		add := func(name string, types []string, rate float64, batch int, call publishCall) {
			ps.all = append(ps.all, &producer{
				name: fmt.Sprint(name, i), tenant: tenant, types: types, rate: rate / float64(len(tenants)),
				batch: batch, call: call,
			})
		}
		add("single", mix, 0.3*plan.rate, 1, publish)
		add("batch", mix, 0.38*plan.rate, 8, publishBatch)
		add("rest", mix, 0.14*plan.rate, 1, post(sys.URL))
		for _, endpoint := range []string{ordered, bySubject, orderedBatches} {
			add(endpoint, []string{endpoint}, 0.06*plan.rate, 1, publish)
		}
		if plan.bulkRate > 0 {
			add("bulk", bulk, plan.bulkRate, 100, publishBatch)
		}
	}
	return ps
}

func (ps *producers) start(t *testing.T) {
	ps.stopping, ps.running = make(chan struct{}), &errgroup.Group{}
	for _, p := range ps.all {
		ps.running.Go(func() error {
			tick := time.NewTicker(time.Duration(float64(time.Second) * float64(p.batch) / p.rate))
			defer tick.Stop()
			for {
				select {
				case <-ps.stopping:
					return nil
				case <-tick.C:
					if err := ps.produce(t.Context(), p); err != nil {
						return fmt.Errorf("%s: %w", p.name, err)
					}
				}
			}
		})
	}
}

// stop waits until every event that was begun has been accepted.
func (ps *producers) stop(t *testing.T) {
	close(ps.stopping)
	require.NoError(t, ps.running.Wait())
}

func (ps *producers) whilePaused(do func()) {
	ps.pause.Lock()
	defer ps.pause.Unlock()
	do()
}

func (ps *producers) produce(ctx context.Context, p *producer) error {
	var bodies []body
	var events []*pb.Event
	for range p.batch {
		p.made++
		b := body{Producer: p.name, N: p.made, Made: time.Now()}
		data, err := json.Marshal(b)
		if err != nil {
			return err
		}
		bodies = append(bodies, b)
		event := &pb.Event{Type: p.types[p.made%len(p.types)], Body: data, IdempotencyKey: b.key()}
		if event.GetType() == bySubject {
			event.Subjects = []string{fmt.Sprint(p.made % subjectCount)}
		}
		events = append(events, event)
	}

	for calls, giveUp := 1, time.Now().Add(2*harness.WaitTimeout); ; calls++ {
		results, err := ps.callOnce(ctx, p, events)
		switch status.Code(err) {
		case codes.OK:
			ps.mu.Lock()
			defer ps.mu.Unlock()
			for i, result := range results {
				ps.events = append(ps.events, event{
					id: result.GetId(), body: bodies[i], endpoints: reaches(events[i].GetType()), deliveries: result.GetDeliveryIds(),
					at: time.Now(), calls: calls, known: result.GetDuplicate(),
				})
			}
			return nil
		case codes.ResourceExhausted:
			ps.refusedAsFull.Add(1)
		case codes.Unavailable, codes.DeadlineExceeded:
		default:
			return fmt.Errorf("a fault caused an error that is not retryable: %w", err)
		}
		if time.Now().After(giveUp) {
			return err
		}
		<-time.After(100 * time.Millisecond)
	}
}

func (ps *producers) callOnce(ctx context.Context, p *producer, events []*pb.Event) ([]*pb.PublishResult, error) {
	ps.pause.RLock()
	defer ps.pause.RUnlock()
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return p.call(ctx, p.tenant, events)
}

func (ps *producers) count() int {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return len(ps.events)
}

func (ps *producers) record() []event {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return slices.Clone(ps.events)
}

func publish(ctx context.Context, tenant *harness.Tenant, events []*pb.Event) ([]*pb.PublishResult, error) {
	response, err := tenant.API.Publish(ctx, &pb.PublishRequest{TenantId: tenant.ID, Event: events[0]})
	return []*pb.PublishResult{
		{Id: response.GetId(), DeliveryIds: response.GetDeliveryIds(), Duplicate: response.GetDuplicate()},
	}, err
}

func publishBatch(ctx context.Context, tenant *harness.Tenant, events []*pb.Event) ([]*pb.PublishResult, error) {
	response, err := tenant.API.PublishBatch(ctx, &pb.PublishBatchRequest{TenantId: tenant.ID, Events: events})
	for _, result := range response.GetResults() {
		if rejected := result.GetError(); rejected != nil {
			return nil, status.Error(codes.Code(rejected.GetCode()), rejected.GetMessage())
		}
	}
	return response.GetResults(), err
}

// post publishes through the gateway.
func post(url string) publishCall {
	return func(ctx context.Context, tenant *harness.Tenant, events []*pb.Event) ([]*pb.PublishResult, error) {
		e := events[0]
		request, err := http.NewRequestWithContext(ctx, http.MethodPost,
			url+tenant.Path+"/events?type="+e.GetType(), bytes.NewReader(e.GetBody()))
		if err != nil {
			return nil, err
		}
		request.Header.Set("Authorization", string(tenant.API.Credentials))
		request.Header.Set("Idempotency-Key", e.GetIdempotencyKey())
		response, err := harness.HTTPClient().Do(request)
		if err != nil {
			return nil, status.Error(codes.Unavailable, err.Error())
		}
		defer response.Body.Close()
		responseBody, err := io.ReadAll(response.Body)
		switch code := response.StatusCode; {
		case err != nil || code == http.StatusServiceUnavailable || code == http.StatusGatewayTimeout:
			return nil, status.Errorf(codes.Unavailable, "%s: %s", response.Status, responseBody)
		case code == http.StatusTooManyRequests:
			return nil, status.Errorf(codes.ResourceExhausted, "%s", responseBody)
		case code != http.StatusOK:
			return nil, fmt.Errorf("%s: %s", response.Status, responseBody)
		}
		var result pb.PublishResult
		return []*pb.PublishResult{&result}, protojson.Unmarshal(responseBody, &result)
	}
}

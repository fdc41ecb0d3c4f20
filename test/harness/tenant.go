package harness

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A delivery's states, by their short names.
const (
	Pending   = pb.DeliveryState_DELIVERY_STATE_PENDING
	Delivered = pb.DeliveryState_DELIVERY_STATE_DELIVERED
	Shelved   = pb.DeliveryState_DELIVERY_STATE_SHELVED
	Expired   = pb.DeliveryState_DELIVERY_STATE_EXPIRED
	Cancelled = pb.DeliveryState_DELIVERY_STATE_CANCELLED
	Coalesced = pb.DeliveryState_DELIVERY_STATE_COALESCED
)

// EventType is the type of the events that a Tenant publishes without one.
const EventType = "test.event"

// A Tenant is a tenant created for one test. Its methods fail that test on any error. To test an error, use API.
type Tenant struct {
	ID     string
	Path   string  // /v1/tenants/ID
	Secret string  // The secret of a key with the publish and manage scopes.
	API    *Client // Authenticates with that key.

	t      testing.TB
	system *System
}

// Tenant creates a tenant with a random id.
func (s *System) Tenant(t testing.TB) *Tenant {
	t.Helper()
	return s.NamedTenant(t, "t"+strings.ToLower(rand.Text()[:12]))
}

// NamedTenant creates a tenant with a chosen id.
func (s *System) NamedTenant(t testing.TB, id string) *Tenant {
	t.Helper()
	_, err := s.Admin.CreateTenant(t.Context(), &pb.CreateTenantRequest{Tenant: &pb.Tenant{Id: id}})
	require.NoError(t, err)
	return s.ExistingTenant(t, id, s.ExistingTenant(t, id, "").Key(pb.Scope_SCOPE_PUBLISH,
		pb.Scope_SCOPE_MANAGE).GetSecret())
}

// ExistingTenant returns a Tenant for an existing tenant, given the secret of one of its keys.
func (s *System) ExistingTenant(t testing.TB, id, secret string) *Tenant {
	return &Tenant{ID: id, Path: "/v1/tenants/" + id, Secret: secret, API: s.Client(Bearer(secret)), t: t, system: s}
}

// Key creates another key.
func (tn *Tenant) Key(scopes ...pb.Scope) *pb.Key {
	tn.t.Helper()
	key, err := tn.system.Admin.CreateKey(tn.t.Context(), &pb.CreateKeyRequest{
		TenantId: tn.ID, Key: &pb.Key{Scopes: scopes},
	})
	require.NoError(tn.t, err)
	return key
}

// Endpoint creates an endpoint, and returns it with its id and secret.
func (tn *Tenant) Endpoint(endpoint *pb.Endpoint) *pb.Endpoint {
	tn.t.Helper()
	created, err := tn.API.CreateEndpoint(tn.t.Context(), &pb.CreateEndpointRequest{TenantId: tn.ID, Endpoint: endpoint})
	require.NoError(tn.t, err)
	return created
}

// Update changes the fields of an endpoint that are set in changes.
func (tn *Tenant) Update(endpointID string, changes *pb.Endpoint) *pb.Endpoint {
	tn.t.Helper()
	updated, err := tn.API.UpdateEndpoint(tn.t.Context(), &pb.UpdateEndpointRequest{
		TenantId: tn.ID, Id: endpointID, Endpoint: changes,
	})
	require.NoError(tn.t, err)
	return updated
}

// Pause pauses an endpoint.
func (tn *Tenant) Pause(endpointID string) {
	tn.t.Helper()
	_, err := tn.API.PauseEndpoint(tn.t.Context(), &pb.PauseEndpointRequest{TenantId: tn.ID, Id: endpointID})
	require.NoError(tn.t, err)
}

// Resume resumes an endpoint.
func (tn *Tenant) Resume(endpointID string) {
	tn.t.Helper()
	_, err := tn.API.ResumeEndpoint(tn.t.Context(), &pb.ResumeEndpointRequest{TenantId: tn.ID, Id: endpointID})
	require.NoError(tn.t, err)
}

// Retries returns a policy with exactly these retry delays and no jitter. With no delays there is one attempt.
func Retries(delays ...time.Duration) *pb.Policy {
	policy := &pb.Policy{MaxAttempts: new(int32(len(delays) + 1)), RepeatLastDelay: new(false), Jitter: new(0.0)}
	for _, delay := range delays {
		policy.RetryDelays = append(policy.RetryDelays, durationpb.New(delay))
	}
	return policy
}

// Publish publishes an event.
func (tn *Tenant) Publish(event *pb.Event) *pb.PublishResponse {
	tn.t.Helper()
	if event.GetType() == "" {
		event = proto.CloneOf(event)
		event.Type = EventType
	}
	response, err := tn.API.Publish(tn.t.Context(), &pb.PublishRequest{TenantId: tn.ID, Event: event})
	require.NoError(tn.t, err)
	return response
}

// Send publishes a JSON body that exactly one endpoint must match, and returns the delivery's id.
func (tn *Tenant) Send(body string) string {
	tn.t.Helper()
	ids := tn.Publish(&pb.Event{Body: []byte(body), ContentType: "application/json"}).GetDeliveryIds()
	require.Len(tn.t, ids, 1)
	return ids[0]
}

// SendMany publishes n events of one type in batches, with the bodies {"n":0}, {"n":1} and so on, and returns the
// delivery ids. If the broker times out on a busy machine, it retries with the same idempotency keys.
func (tn *Tenant) SendMany(eventType string, n int) []string {
	tn.t.Helper()
	events := make([]*pb.Event, n)
	for i := range events {
		events[i] = &pb.Event{
			Type: eventType, Body: fmt.Appendf(nil, `{"n":%d}`, i), ContentType: "application/json", IdempotencyKey: rand.Text(),
		}
	}
	var ids []string
	for batch := range slices.Chunk(events, 250) {
		var response *pb.PublishBatchResponse
		var err error
		Await(tn.t, func() bool {
			response, err = tn.API.PublishBatch(tn.t.Context(), &pb.PublishBatchRequest{TenantId: tn.ID, Events: batch})
			return !strings.Contains(fmt.Sprint(err, response), "the broker did not answer")
		}, "the broker does not answer")
		require.NoError(tn.t, err)
		for _, result := range response.GetResults() {
			require.Nil(tn.t, result.GetError())
			ids = append(ids, result.GetDeliveryIds()...)
		}
	}
	return ids
}

// AwaitDelivery waits until the history has the delivery and done returns true for it.
func (tn *Tenant) AwaitDelivery(id string, done func(*pb.Delivery) bool) *pb.Delivery {
	tn.t.Helper()
	var delivery *pb.Delivery
	Eventually(tn.t, func() (err error) {
		delivery, err = tn.API.GetDelivery(tn.t.Context(), &pb.GetDeliveryRequest{TenantId: tn.ID, Id: id})
		if err == nil && !done(delivery) {
			return fmt.Errorf("the delivery is %v", delivery)
		}
		return err
	})
	return delivery
}

// AwaitState waits until the history shows the delivery in a state.
func (tn *Tenant) AwaitState(id string, state pb.DeliveryState) *pb.Delivery {
	tn.t.Helper()
	return tn.AwaitDelivery(id, func(d *pb.Delivery) bool { return d.GetState() == state })
}

// AwaitAttempts waits until the history has at least n attempts of the delivery, and returns all of them.
func (tn *Tenant) AwaitAttempts(id string, n int) []*pb.Attempt {
	tn.t.Helper()
	tn.AwaitDelivery(id, func(d *pb.Delivery) bool { return int(d.GetAttemptCount()) >= n })
	return tn.Attempts(id)
}

// AwaitCount waits until at least n of the tenant's deliveries are in the given state, and returns them.
func (tn *Tenant) AwaitCount(state pb.DeliveryState, n int) []*pb.Delivery {
	tn.t.Helper()
	var deliveries []*pb.Delivery
	Eventually(tn.t, func() (err error) {
		started := time.Now()
		deliveries, err = tn.list(&pb.ListDeliveriesRequest{States: []pb.DeliveryState{state}})
		if err == nil && len(deliveries) < n {
			<-time.After(time.Since(started)) // Pause as long as the listing took, so polling does not starve the system.
			return fmt.Errorf("%d of %d deliveries are %v", len(deliveries), n, state)
		}
		return err
	})
	return deliveries
}

// Deliveries returns all of the tenant's deliveries that match the filter, which may be nil.
func (tn *Tenant) Deliveries(filter *pb.ListDeliveriesRequest) []*pb.Delivery {
	tn.t.Helper()
	deliveries, err := tn.list(filter)
	require.NoError(tn.t, err)
	return deliveries
}

func (tn *Tenant) list(filter *pb.ListDeliveriesRequest) ([]*pb.Delivery, error) {
	request := &pb.ListDeliveriesRequest{TenantId: tn.ID, PageSize: 1000}
	proto.Merge(request, filter)
	var all []*pb.Delivery
	for {
		page, err := tn.API.ListDeliveries(tn.t.Context(), request)
		all = append(all, page.GetDeliveries()...)
		request.PageToken = page.GetNextPageToken()
		if request.GetPageToken() == "" {
			return all, err
		}
	}
}

// Attempts reads every page of a delivery's attempts.
func (tn *Tenant) Attempts(id string) []*pb.Attempt {
	tn.t.Helper()
	request := &pb.ListAttemptsRequest{TenantId: tn.ID, Id: id, PageSize: 1000}
	var all []*pb.Attempt
	for {
		page, err := tn.API.ListAttempts(tn.t.Context(), request)
		require.NoError(tn.t, err)
		all = append(all, page.GetAttempts()...)
		request.PageToken = page.GetNextPageToken()
		if request.GetPageToken() == "" {
			return all
		}
	}
}

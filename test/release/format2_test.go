package release

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const (
	format2Tenant = "format-2"
	// manyDeliveries is enough for retries and lane entries to be stored in batches.
	manyDeliveries = 300
)

// format2Contents describes a tenant that has every kind of data that format 2 added.
type format2Contents struct {
	Secret string
	// Pending holds the ids of the deliveries that each endpoint must still receive.
	Pending         map[string][]string
	CompressedEvent string
	Polled          string
}

func compressibleBody() string { return `"` + strings.Repeat("a large body ", 2000) + `"` }

// writeFormat2 stores batches of retries and of lane entries, generations, the queue and the lock of a subject, an
// entry in a poll lane, a compressed body, a transform and metadata.
func writeFormat2(t *testing.T, sys *harness.System) *format2Contents {
	tenant, failing := sys.NamedTenant(t, format2Tenant), harness.NewReceiver(t, harness.Status(500))
	c := &format2Contents{Secret: tenant.Secret, Pending: map[string][]string{}}
	bySubject := harness.Retries(time.Minute)
	bySubject.Ordered, bySubject.OrderBy = new(true), pb.OrderBy_ORDER_BY_SUBJECT.Enum()
	for _, e := range []*pb.Endpoint{
		{Id: "retried", Policy: harness.Retries(time.Minute), Metadata: map[string]string{"team": "billing"}},
		{Id: "held", Transform: `{"body": {"reshaped": true}}`},
		{Id: "recovered", Policy: harness.Retries(80 * 365 * 24 * time.Hour)},
		{Id: "subject", Policy: bySubject},
	} {
		e.Url, e.EventTypes = failing.URL, []string{e.GetId()}
		tenant.Endpoint(e)
	}
	tenant.Endpoint(&pb.Endpoint{Id: "polled", EventTypes: []string{"polled"}, Polling: true})
	tenant.Pause("held")

	c.Pending["retried"] = tenant.SendMany("retried", manyDeliveries)
	c.Pending["held"] = tenant.SendMany("held", manyDeliveries)
	c.Pending["recovered"] = tenant.SendMany("recovered", 1)
	for range 3 {
		published := tenant.Publish(&pb.Event{Type: "subject", Subjects: []string{"one"}})
		c.Pending["subject"] = append(c.Pending["subject"], published.GetDeliveryIds()...)
	}
	large := tenant.Publish(&pb.Event{Type: "polled", Body: []byte(compressibleBody())})
	c.CompressedEvent, c.Polled = large.GetId(), large.GetDeliveryIds()[0]
	for _, id := range slices.Concat(c.Pending["retried"], c.Pending["recovered"], c.Pending["subject"][:1]) {
		tenant.AwaitAttempts(id, 1)
	}

	// The recovery replaces the retry in decades, and its own attempt is then due in a minute.
	tenant.Update("recovered", &pb.Endpoint{Policy: harness.Retries(time.Minute)})
	_, err := tenant.API.RecoverDeliveries(t.Context(), &pb.RecoverDeliveriesRequest{
		TenantId: tenant.ID, EndpointIds: []string{"recovered"},
	})
	require.NoError(t, err)
	tenant.AwaitAttempts(c.Pending["recovered"][0], 2)
	for _, id := range []string{"retried", "recovered", "subject"} {
		tenant.Pause(id)
	}
	return c
}

func checkFormat2(t *testing.T, sys *harness.System, c *format2Contents) {
	tenant := sys.ExistingTenant(t, format2Tenant, c.Secret)
	stored := tenant.API.REST(t, "GET", tenant.Path+"/events/"+c.CompressedEvent+"/payload", "")
	require.Equal(t, compressibleBody(), string(stored.Body))
	polled, err := tenant.API.PollDeliveries(t.Context(), &pb.PollDeliveriesRequest{TenantId: tenant.ID, Id: "polled"})
	require.NoError(t, err)
	require.Len(t, polled.GetEvents(), 1)
	require.Equal(t, c.Polled, polled.GetEvents()[0].GetId())

	for endpointID, pending := range c.Pending {
		receiver := harness.NewReceiver(t)
		updated := tenant.Update(endpointID, &pb.Endpoint{Url: receiver.URL})
		tenant.Resume(endpointID)
		requests := receiver.Await(len(pending))
		var received []string
		for _, request := range requests {
			received = append(received, request.ID())
		}
		require.ElementsMatch(t, pending, received, endpointID)
		switch endpointID {
		case "retried":
			require.Equal(t, "billing", updated.GetMetadata()["team"])
		case "held":
			require.JSONEq(t, `{"reshaped": true}`, string(requests[0].Body))
		case "subject":
			require.Equal(t, pending, received)
		}
	}
}

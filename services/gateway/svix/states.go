package svix

import (
	"cmp"
	"maps"
	"math"
	"net/http"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	day             = 24 * time.Hour
	maxStatsRange   = 28 * day
	maxRecoverRange = 14 * day

	nativePageSize = 1000
)

// A messageStatus says what became of a message at one endpoint, or of one attempt.
type messageStatus int

const (
	statusSuccess messageStatus = iota
	statusPending
	statusFail
	statusSending // A retry is due.
	statusCanceled
)

type state struct {
	Status     messageStatus `json:"status"`
	StatusText string        `json:"statusText"`
}

func (s messageStatus) state() state {
	return state{s, [...]string{"success", "pending", "fail", "sending", "canceled"}[s]}
}

// deliveryStates returns the states in which a delivery can have this status.
func (s messageStatus) deliveryStates() []pb.DeliveryState {
	switch s {
	case statusSuccess:
		return []pb.DeliveryState{delivery.Delivered}
	case statusPending, statusSending:
		return []pb.DeliveryState{delivery.Pending}
	default:
		return []pb.DeliveryState{delivery.Shelved, delivery.Expired, delivery.Cancelled, delivery.Coalesced}
	}
}

type deliveryState struct {
	state
	NextAttempt *time.Time `json:"nextAttempt"`
}

func stateOf(d *pb.Delivery) deliveryState {
	switch s := d.GetState(); {
	case s == delivery.Delivered:
		return deliveryState{state: statusSuccess.state()}
	case s == delivery.Pending && d.GetAttemptCount() == 0:
		return deliveryState{statusPending.state(), new(d.GetNextAttemptAt().AsTime())}
	case s == delivery.Pending:
		return deliveryState{statusSending.state(), new(d.GetNextAttemptAt().AsTime())}
	case s == delivery.Shelved, s == delivery.Expired, d.GetLastAttempt().GetTrigger() == pb.Trigger_TRIGGER_MANUAL:
		return deliveryState{state: statusFail.state()}
	}
	return deliveryState{state: statusCanceled.state()}
}

// deliveriesOfMessage returns all deliveries of c.event, newest first, or only those to c.endpoint if that is set.
func (c *call) deliveriesOfMessage() ([]*pb.Delivery, error) {
	request := &pb.ListDeliveriesRequest{TenantId: c.tenant.GetId(), EventId: c.event.GetId(), PageSize: nativePageSize}
	if c.endpoint != nil {
		request.EndpointIds = []string{c.endpoint.GetId()}
	}
	return paging.Collect(paging.All(c.ctx, c.query.ListDeliveries, request, (*pb.ListDeliveriesResponse).GetDeliveries))
}

func (c *call) listMessageEndpoints() (response, error) {
	p, err := c.position(true)
	if err != nil {
		return response{}, err
	}
	deliveries, err := c.deliveriesOfMessage()
	if err != nil {
		return response{}, err
	}
	newest := map[string]*pb.Delivery{}
	for _, d := range deliveries {
		newest[d.GetEndpointId()] = cmp.Or(newest[d.GetEndpointId()], d)
	}
	type endpointWithState struct {
		endpointFields
		deliveryState
	}
	idOf := (*pb.Delivery).GetEndpointId
	items := sorted(p, slices.Collect(maps.Values(newest)), idOf)
	return list(p, items, idOf, func(d *pb.Delivery) (*endpointWithState, error) {
		endpoint, err := c.admin.GetEndpoint(c.ctx, &pb.GetEndpointRequest{TenantId: c.tenant.GetId(), Id: d.GetEndpointId()})
		if isNotFound(err) {
			return nil, nil
		}
		return &endpointWithState{showEndpoint(endpoint).endpointFields, stateOf(d)}, err
	})
}

// listEndpointMessages pages through the endpoint's deliveries. A delivery's id without its index is that of its event,
// unless a resend or a replay created it, so that serves as the iterator.
func (c *call) listEndpointMessages() (response, error) {
	p, positionErr := c.position(true)
	f, filtersErr := c.filters()
	after, afterErr := p.nativeAfter(messagePrefix, id.Delivery, func(event id.ID) id.ID {
		if p.descending {
			return event
		}
		return event.WithIndex(math.MaxUint16)
	})
	if err := cmp.Or(positionErr, filtersErr, afterErr); err != nil {
		return response{}, err
	}
	request := &pb.ListDeliveriesRequest{
		TenantId: c.tenant.GetId(), EndpointIds: []string{c.endpoint.GetId()}, Type: f.onlyType(),
		From: f.from, Until: f.until, StartAfter: after, OldestFirst: !p.descending, PageSize: p.pageSize(),
		Consistent: true,
	}
	if f.status != nil {
		request.States = messageStatus(*f.status).deliveryStates()
	}
	type messageWithState struct {
		messageOut
		deliveryState
	}
	iteratorOf := func(d *pb.Delivery) string {
		value, _ := id.Delivery.Parse(d.GetId())
		return messagePrefix.format(value.WithIndex(0))
	}
	deliveries := paging.All(c.ctx, c.query.ListDeliveries, request, (*pb.ListDeliveriesResponse).GetDeliveries)
	return list(p, deliveries, iteratorOf, func(d *pb.Delivery) (*messageWithState, error) {
		if !f.matchesStatus(stateOf(d).state) {
			return nil, nil
		}
		event, err := c.matchingEvent(d.GetEventId(), f)
		if event == nil {
			return nil, err
		}
		message, err := c.showMessage(event, f.withContent)
		return &messageWithState{*message, stateOf(d)}, err
	})
}

func (c *call) getStats() (response, error) {
	since, sinceErr := c.timeParam("since")
	until, untilErr := c.timeParam("until")
	if err := cmp.Or(sinceErr, untilErr); err != nil {
		return response{}, err
	}
	until = cmp.Or(until, time.Now())
	since = cmp.Or(since, until.Add(-maxStatsRange))
	if err := checkRange(since, until, maxStatsRange); err != nil {
		return response{}, err
	}
	counts, err := c.query.GetEndpointCounts(c.ctx, &pb.GetEndpointCountsRequest{
		TenantId: c.tenant.GetId(), Id: c.endpoint.GetId(), From: timestamppb.New(since), Until: timestamppb.New(until),
	})
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusOK, map[string]int64{
		"success": counts.GetSucceededAttempts(), "fail": counts.GetFailedAttempts(),
		"pending": counts.GetWaitingDeliveries(), "sending": counts.GetRetryingDeliveries(),
		"canceled": counts.GetCancelledDeliveries(),
	})
}

// checkRange allows a minute more than the limit, so that a client can ask for "the last 14 days".
func checkRange(since, until time.Time, limit time.Duration) error {
	if until.Before(since) || until.Sub(since) > limit+time.Minute {
		return badRequest("invalid_range", "since must be before until, and at most %d days before it", limit/day)
	}
	return nil
}

package ingest

import (
	"context"
	"fmt"

	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
)

// place says in which kind of lane a delivery may be waiting.
type place int

const (
	inNoLane place = iota
	inLane
	// inSubjectQueue means that the endpoint has queues of subjects, but no wake-up in its lane.
	inSubjectQueue
)

// laneCheck tells the reconciler whether a delivery may be waiting in a lane.
type laneCheck struct {
	*Service
	occupied queue.Occupied
	results  map[id.UID]place // By endpoint.
}

func (s *Service) checkLanes(ctx context.Context) (*laneCheck, error) {
	occupied, err := s.Queues.OccupiedLanes(ctx)
	if err != nil {
		return nil, fmt.Errorf("list lanes: %w", err)
	}
	return &laneCheck{s, occupied, map[id.UID]place{}}, nil
}

func (c *laneCheck) find(ctx context.Context, row history.Delivery) place {
	result, known := c.results[row.Endpoint]
	if !known {
		result = c.look(ctx, row.Tenant, row.Endpoint)
		c.results[row.Endpoint] = result
	}
	return result
}

// look checks an endpoint's lanes in the order in which a delivery moves through them. If it cannot read one, it
// assumes that the delivery is there.
func (c *laneCheck) look(ctx context.Context, tenant, uid id.UID) place {
	host, polling := "", false
	if endpoint := c.Registry.EndpointByUID(uid); endpoint != nil {
		host, polling = egress.HostOf(endpoint.Spec.GetUrl()), endpoint.Spec.GetPolling()
	}
	if c.occupied.MayHold(tenant, uid, host) {
		return inLane
	}
	hasQueues, queuesErr := c.Queues.HasSubjectQueues(ctx, tenant, uid)
	hasOffers, offersErr := c.Queues.HasOffers(ctx, tenant, uid)
	if hasOffers && !polling { // The dispatchers have missed that the endpoint stopped polling, or have restarted.
		c.Queues.AnnounceLane(queue.PollLane(tenant, uid))
	}
	switch {
	case hasQueues:
		return inSubjectQueue
	case hasOffers, queuesErr != nil, offersErr != nil:
		return inLane
	}
	return inNoLane
}

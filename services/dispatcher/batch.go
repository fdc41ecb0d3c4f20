package dispatcher

import (
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// An endpoint with a batch policy gets several deliveries in one request. Each delivery still has its own job, which
// waits while a goroutine of the batch gets one slot and sends the request, and then stores its own outcome.
//
// These batches are HTTP requests. They have nothing to do with the batches in which package queue stores deliveries.

// A group is what one job adds to a batch: its own delivery and, if that is ordered, those that directly follow it.
type group struct {
	jobs     []*job
	elements []profile.Element
	size     int // The bytes that the elements add to the body.
	releases []func()
	sendBy   time.Time

	// done is closed when the batch has finished with the group, and has set the fields below. If it has set none, the
	// delivery needs another decision.
	done chan struct{}
	// result is the outcome of the request. jobs then holds only the deliveries that were in it.
	result *outcome
	// noSlot means that the group has waited too long for a slot, because of bottleneck.
	noSlot     bool
	bottleneck limiter.Bottleneck
	// settled means that a last check has ended the job, with err.
	settled bool
	err     error
}

// release frees the memory that is reserved for the group. It can be called repeatedly.
func (g *group) release() {
	g.elements = nil
	for _, release := range g.releases {
		release()
	}
}

// batchSet holds each endpoint's open batch. A batch stays open until it has a slot, so it grows while the endpoint is
// busy.
type batchSet struct {
	mu   sync.Mutex
	open map[endpointVersion]*batch
}

type batch struct {
	endpoint *registry.Endpoint
	earlier  chan struct{} // Signalled when sendBy has been brought forward.
	closed   chan struct{} // Closed when the batch has left the set.

	// batchSet.mu guards these.
	groups []*group
	sendBy time.Time
}

func (b *batch) totals() (deliveries, size int) {
	for _, g := range b.groups {
		deliveries, size = deliveries+len(g.jobs), size+g.size
	}
	return deliveries, size + profile.BatchOverhead
}

func (b *batch) sendNoLaterThan(t time.Time) {
	if t.Before(b.sendBy) {
		b.sendBy = t
		select {
		case b.earlier <- struct{}{}:
		default:
		}
	}
}

// add adds a group to the endpoint's open batch, and returns that batch. If the group does not fit, added is false and
// the batch stops waiting for more. If the batch is new, the caller must run it.
func (s *batchSet) add(g *group, endpoint *registry.Endpoint) (b *batch, added, isNew bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b = s.open[versionOf(endpoint)]
	isNew = b == nil
	if isNew {
		b = &batch{endpoint: endpoint, earlier: make(chan struct{}, 1), closed: make(chan struct{}), sendBy: g.sendBy}
		s.open[versionOf(endpoint)] = b
	}
	deliveries, size := b.totals()
	deliveries, size = deliveries+len(g.jobs), size+g.size
	added = isNew || deliveries <= endpoint.Policy.Batch.MaxEvents && size <= delivery.MaxBatchBytes
	if added {
		b.groups = append(b.groups, g)
		b.sendNoLaterThan(g.sendBy)
	}
	if deliveries >= endpoint.Policy.Batch.MaxEvents || size >= delivery.MaxBatchBytes {
		b.sendNoLaterThan(time.Now())
	}
	return b, added, isNew
}

// flush makes the endpoint's open batch, if there is one, stop waiting for more deliveries.
func (s *batchSet) flush(endpoint *registry.Endpoint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b := s.open[versionOf(endpoint)]; b != nil {
		b.sendNoLaterThan(time.Now())
	}
}

// state returns when a batch is to be sent, and its groups so far.
func (s *batchSet) state(b *batch) (sendBy time.Time, groups []*group) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return b.sendBy, b.groups
}

// remove takes the selected groups out of a batch, and returns them. A batch that becomes empty is closed.
func (s *batchSet) remove(b *batch, selects func(*group) bool) (removed []*group, closed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var kept []*group
	for _, g := range b.groups {
		if selects(g) {
			removed = append(removed, g)
		} else {
			kept = append(kept, g)
		}
	}
	b.groups = kept
	if len(kept) == 0 && s.open[versionOf(b.endpoint)] == b {
		delete(s.open, versionOf(b.endpoint))
		close(b.closed)
	}
	return removed, len(kept) == 0
}

// joinBatch adds a group to its endpoint's open batch. It returns false if the batches stay full for the timeout.
func (d *Dispatcher) joinBatch(g *group, endpoint *registry.Endpoint, timeout time.Duration) bool {
	for expired := time.After(timeout); ; {
		b, added, isNew := d.batches.add(g, endpoint)
		if isNew {
			d.tasks.Go(func() { d.runBatch(b) })
		}
		if added {
			return true
		}
		select {
		case <-b.closed:
		case <-expired:
			return false
		}
	}
}

// runBatch waits until a batch is due and has a slot, and sends it.
func (d *Dispatcher) runBatch(b *batch) {
	var groups []*group
	closeBatch := func() {
		removed, _ := d.batches.remove(b, func(*group) bool { return true })
		groups = append(groups, removed...)
	}
	err := d.catchPanic(func() error {
		d.awaitBatch(b)
		slot := d.acquireBatchSlot(b)
		if slot != nil {
			defer slot.Close()
			closeBatch()
			d.sendBatch(b.endpoint, groups, slot)
		}
		return nil
	})
	closeBatch()
	for _, g := range groups {
		if err != nil {
			g.result, g.settled, g.err = nil, true, err
		}
		close(g.done)
	}
}

func (d *Dispatcher) awaitBatch(b *batch) {
	for {
		sendBy, _ := d.batches.state(b)
		select {
		case <-b.earlier:
			continue
		case <-time.After(time.Until(sendBy)):
		case <-d.fetchCtx.Done():
		}
		return
	}
}

// acquireBatchSlot waits for a slot. Whenever a single delivery would give up waiting in memory, its group leaves the
// batch. It returns nil if none remains.
func (d *Dispatcher) acquireBatchSlot(b *batch) *limiter.Slot {
	host := d.target(b.endpoint).Host()
	for {
		_, groups := d.batches.state(b)
		timeout := laneSlotWaitTimeout
		for _, g := range groups {
			timeout = min(timeout, d.slotTimeout(g.jobs[0], host))
		}
		slot, bottleneck := d.acquireSlot(b.endpoint, host, timeout)
		if slot != nil {
			return slot
		}
		leaving, closed := d.batches.remove(b, func(g *group) bool {
			if !d.canSend(g.jobs[0], b.endpoint) {
				return true
			}
			g.bottleneck = bottleneck
			g.noSlot = decideOverflow(g.jobs[0].origin(), bottleneck, d.fetchCtx.Err() != nil) != keepWaiting
			return g.noSlot
		})
		for _, g := range leaving {
			close(g.done)
		}
		if closed {
			return nil
		}
	}
}

// sendBatch sends those deliveries of the groups that pass the last checks, and sets the groups' results.
func (d *Dispatcher) sendBatch(endpoint *registry.Endpoint, groups []*group, slot *limiter.Slot) {
	var jobs []*job
	var elements []profile.Element
	result := &outcome{}
	for _, g := range groups {
		if !d.canSend(g.jobs[0], endpoint) {
			continue
		}
		claimed, err := d.claim(g.jobs[0], endpoint)
		if !claimed || err != nil {
			g.settled, g.err = true, err
			continue
		}
		n := 1
		for n < len(g.jobs) && d.canSend(g.jobs[n], endpoint) && d.Registry.ErasedAt(g.jobs[n].event) == 0 {
			n++
		}
		g.jobs, g.result = g.jobs[:n], result
		jobs, elements = append(jobs, g.jobs...), append(elements, g.elements[:n]...)
	}
	if len(jobs) > 0 {
		*result = d.attempt(endpoint, profile.Message{}.WithBatch(elements), slot, jobs...)
	}
}

package registry

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// A delivery must have exactly one queue entry, or its retry plan would run twice. An entry inside a batch cannot be
// removed, so whoever creates an entry that may not be the only one first starts a new generation for the delivery.
// Each entry carries its generation, and dispatchers discard the entries of earlier ones.
//
// Almost all deliveries stay in generation 0, which takes no storage. A new generation is needed only after a crash,
// after a queue was lost, or when deliveries are recovered.

// maxGenerationSize limits the number of deliveries in one stored row.
const maxGenerationSize = 4096

// Generation is the current generation of a delivery.
type Generation struct {
	// Number is the registry revision at which the generation was started, so a later generation has a higher number.
	Number uint64
	// Source is the value that was passed to StartGeneration.
	Source uint64
	// Plan identifies the current retry plan: 0 for the original one, or the revision at which a recovery started it.
	Plan uint64
	// PlanStart is when a recovery started the current plan, in Unix nanoseconds, or 0.
	PlanStart int64
}

// PlanChange says what StartPlan does with what the deliveries had before.
type PlanChange int

const (
	// KeepEntries leaves the existing queue entries valid. Dispatchers apply the fresh plan to them.
	KeepEntries PlanChange = iota
	// ReplaceEntries also starts a new generation, as StartGeneration does.
	ReplaceEntries
	// Uncancel is like ReplaceEntries, and also lifts the deliveries' cancellations.
	Uncancel
)

type generations struct {
	current map[id.ID]Generation
	pruneAt int // The size at which the entries that are past the retention are next removed.
}

// generationRequest is a call of StartGeneration that waits for a write. Concurrent calls share one row.
type generationRequest struct {
	deliveries []id.ID
	source     uint64
	number     uint64
	done       chan error
}

// GenerationOf returns a delivery's current generation.
func (r *Registry) GenerationOf(delivery id.ID) Generation {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.generations.current[delivery]
}

// StartGeneration makes all existing queue entries of the deliveries obsolete, and returns the number of their new
// generation. The caller must then queue one entry with that number for each. It may pass up to 4096 deliveries.
func (r *Registry) StartGeneration(ctx context.Context, source uint64, deliveries ...id.ID) (uint64, error) {
	request := &generationRequest{deliveries: deliveries, source: source, done: make(chan error, 1)}
	r.newGenerations.Add(request)
	select {
	case err := <-request.done:
		return request.number, r.awaitWrite(ctx)(request.number, err)
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

// StartPlan gives the deliveries a fresh retry plan that starts now, and returns its number. Unless the entries are
// kept, that is also the number of their new generation. It accepts up to 4096 deliveries.
func (r *Registry) StartPlan(ctx context.Context, change PlanChange, deliveries []id.ID) (uint64, error) {
	row := &storedpb.Generation{
		Sources: make([]uint64, len(deliveries)), PlanStart: r.config.Broker.Now().UnixNano(),
		KeepEntries: change == KeepEntries, Uncancel: change == Uncancel,
	}
	for _, delivery := range deliveries {
		row.Deliveries = append(row.Deliveries, delivery.Bytes())
	}
	number, err := r.putGeneration(ctx, row)
	return number, r.awaitWrite(ctx)(number, err)
}

func (r *Registry) putGeneration(ctx context.Context, row *storedpb.Generation) (uint64, error) {
	data, err := proto.Marshal(row)
	if err != nil {
		return 0, fmt.Errorf("encode a generation: %w", err)
	}
	return r.table.PutWithTTL(ctx, rowKey(generationRow, id.NewUID().String()), data, r.config.Broker.Retention())
}

func (r *Registry) storeGenerations(requests []*generationRequest) {
	b, size := r.config.Broker, func(request *generationRequest) int { return len(request.deliveries) }
	for len(requests) > 0 {
		var group []*generationRequest
		group, requests = broker.SplitBatch(requests, maxGenerationSize, maxGenerationSize, size)
		row := &storedpb.Generation{}
		for _, request := range group {
			for _, delivery := range request.deliveries {
				row.Deliveries, row.Sources = append(row.Deliveries, delivery.Bytes()), append(row.Sources, request.source)
			}
		}
		number, err := r.putGeneration(b.Context(), row)
		for _, request := range group {
			request.number = number
			request.done <- err
		}
	}
}

// applyGeneration adds a stored row to the cache. The caller must hold r.mu for writing.
func (r *Registry) applyGeneration(entry kv.Entry) error {
	row := &storedpb.Generation{}
	if err := proto.Unmarshal(entry.Value, row); err != nil {
		return fmt.Errorf("decode a generation: %w", err)
	}
	if len(row.GetSources()) != len(row.GetDeliveries()) {
		return errors.New("a generation does not have one source for each delivery")
	}
	g := &r.generations
	if g.current == nil {
		g.current = map[id.ID]Generation{}
	}
	for i, raw := range row.GetDeliveries() {
		delivery := id.FromBytes(raw)
		current := g.current[delivery]
		if !row.GetKeepEntries() {
			current.Number, current.Source = entry.Revision, row.GetSources()[i]
		}
		if row.GetPlanStart() != 0 {
			current.Plan, current.PlanStart = entry.Revision, row.GetPlanStart()
		}
		if row.GetUncancel() {
			delete(r.cancellations.set, delivery)
		}
		g.current[delivery] = current
	}
	if len(g.current) > g.pruneAt {
		oldest := time.Now().Add(-r.config.Broker.Retention())
		maps.DeleteFunc(g.current, func(delivery id.ID, _ Generation) bool { return delivery.Time().Before(oldest) })
		g.pruneAt = 2 * len(g.current)
	}
	return nil
}

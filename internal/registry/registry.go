// Package registry keeps tenants, keys, endpoints and event types. They are stored in the broker, and every process
// follows them into memory, so that reading and matching need no I/O.
package registry

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cel.dev/cel-go/cel"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The first token of a row's key says what it holds. The comments say what follows it.
const (
	dataKeyRow   = "datakey"  // tenant's uid, a random name
	tenantRow    = "tenant"   // digest of the id
	goneRow      = "gone"     // tenant's uid
	keyRow       = "key"      // digest of the id
	endpointRow  = "endpoint" // tenant's uid, digest of the id
	eventTypeRow = "type"     // digest of the name
	markRow      = "mark"     // id of a delivery, an event or an upload
)

// Config is what a Registry needs.
type Config struct {
	Broker *broker.Broker
	// MasterKey seals the tenants' keys. PreviousMasterKey, if set, also opens them.
	MasterKey, PreviousMasterKey *seal.Key
	// Defaults change the profiles' policies.
	Defaults map[pb.Profile]*pb.Policy
	// WithoutEndpoints saves their memory in a process that has no use for them.
	WithoutEndpoints bool
	Logger           *slog.Logger
}

// A Registry is this process's copy. What it hands out must not be changed.
type Registry struct {
	config    Config
	table     *kv.Bucket
	profiles  map[pb.Profile]*profile.Profile
	filterEnv func() (*cel.Env, error)
	stop      func()

	revision atomic.Uint64
	barrier  barrier

	mu         sync.RWMutex
	changed    chan struct{} // Closed by the next change. Nil while nobody waits.
	spaces     map[id.UID]*space
	gone       map[id.UID]bool // True once swept.
	tenants    map[string]*Tenant
	tenantRows map[id.UID]kv.Entry // Where each tenant is stored, until it is swept.
	keys       keyIndex
	endpoints  endpointIndex
	eventTypes map[string]*EventType
	marks      marks
}

// Open loads the registry, and follows it until Close. It waits for the broker for as long as ctx lasts.
func Open(ctx context.Context, config Config) (*Registry, error) {
	r := &Registry{
		config: config, table: kv.Registry(config.Broker), profiles: map[pb.Profile]*profile.Profile{},
		filterEnv: sync.OnceValues(newFilterEnv),
		barrier:   barrier{turn: make(chan struct{}, 1)},
		spaces:    map[id.UID]*space{}, gone: map[id.UID]bool{}, tenants: map[string]*Tenant{},
		keys: newKeyIndex(), endpoints: newEndpointIndex(), eventTypes: map[string]*EventType{},
		tenantRows: map[id.UID]kv.Entry{}, marks: marks{set: map[id.ID]int64{}},
	}
	for _, p := range profile.All() {
		p.Policy = p.Policy.With(config.Defaults[p.Kind])
		r.profiles[p.Kind] = &p
	}
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	var following sync.WaitGroup
	following.Go(func() { r.table.Watch(life, func(row kv.Entry) { r.apply(life, row) }) })
	r.stop = func() { end(); following.Wait() }

	for {
		err := r.unlock(ctx)
		if err == nil {
			return r, nil
		}
		if errors.Is(err, ErrWrongMasterKey) || !broker.Sleep(ctx, 250*time.Millisecond) {
			r.Close()
			return nil, err
		}
	}
}

// Close stops following.
func (r *Registry) Close() { r.stop() }

// Profile is a profile with the configured defaults, or nil if there is none of that kind.
func (r *Registry) Profile(kind pb.Profile) *profile.Profile { return r.profiles[kind] }

func (r *Registry) apply(ctx context.Context, row kv.Entry) {
	r.mu.Lock()
	err := r.take(row)
	r.advance(row.Revision)
	r.mu.Unlock()
	if err != nil {
		if asideErr := r.table.SetAside(ctx, row, err); asideErr != nil {
			r.config.Logger.Error("passed over a row of the registry", "key", row.Key, "error", err)
		}
	}
}

// take changes the copy. Rows come in the order of their last write, so one may come before the tenant that it is of.
func (r *Registry) take(row kv.Entry) error {
	kind, rest, _ := strings.Cut(row.Key, ".")
	first, _, _ := strings.Cut(rest, ".")
	uid, _ := id.ParseUID(first)
	switch kind {
	case dataKeyRow:
		return r.takeDataKey(uid, row)
	case tenantRow:
		return r.takeTenant(row)
	case goneRow:
		r.takeGone(uid, row)
	case keyRow:
		return r.takeKey(row)
	case endpointRow:
		return r.takeEndpoint(uid, row)
	case eventTypeRow:
		return r.takeEventType(row)
	case markRow:
		r.takeMark(rest, row.Value)
	}
	return nil // A later version may write kinds that this one has no use for.
}

// advance needs the lock.
func (r *Registry) advance(revision uint64) {
	r.revision.Store(max(r.revision.Load(), revision))
	if r.changed != nil {
		close(r.changed)
		r.changed = nil
	}
}

// Changed is closed by the next change to anything.
func (r *Registry) Changed() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.changed == nil {
		r.changed = make(chan struct{})
	}
	return r.changed
}

// Revision is how far the copy has come.
func (r *Registry) Revision() uint64 { return r.revision.Load() }

// written returns once the copy has what was just written.
func (r *Registry) written(ctx context.Context) func(revision uint64, err error) error {
	return func(revision uint64, err error) error {
		if err != nil {
			return err
		}
		return r.WaitForRevision(ctx, revision)
	}
}

// retrying repeats a read, change and compare-and-set for as long as somebody else wins.
func (r *Registry) retrying(ctx context.Context, change func() error) error {
	for wait := time.Millisecond; ; wait = min(2*wait, 100*time.Millisecond) {
		if err := r.Sync(ctx); err != nil {
			return err
		}
		if err := change(); !errors.Is(err, broker.ErrConflict) {
			return err
		}
		if !broker.Sleep(ctx, wait) {
			return ctx.Err()
		}
	}
}

func rowKey(kind string, tokens ...string) string {
	return kind + "." + strings.Join(tokens, ".")
}

// Package registry stores Ringback's configuration: tenants, API keys, endpoints and event types, as well as
// cancellations and the tenants' encryption keys. Ingest writes to it, and the services and package auth read it.
//
// Each item is a row in a key-value table in the broker. Every process follows that table into an in-memory cache, so
// lookups and [Registry.Match] need no I/O. A write returns once the local cache includes it. A reader that must see
// other replicas' writes calls [Registry.Sync] first. If the table is recreated, restored or purged, every process
// loads it again and reports what was lost.
//
// Each tenant has a data key that encrypts its endpoints and events. Data keys are stored encrypted with the operator's
// master key. Deleting a tenant securely deletes its data key, which makes the rest of its data unreadable until
// [Registry.Sweep] removes it.
package registry

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/expr"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The kinds of row. A row's key is its kind followed by the tokens given in the comment. These strings are stored, so
// they must not change.
const (
	dataKeyRow      = "datakey"    // tenant's uid, a random name
	tenantRow       = "tenant"     // digest of the id
	deletedRow      = "gone"       // tenant's uid
	keyRow          = "key"        // digest of the id
	endpointRow     = "endpoint"   // tenant's uid, digest of the id
	eventTypeRow    = "type"       // digest of the name
	cancellationRow = "mark"       // id of a delivery, an event or an upload
	generationRow   = "generation" // a random name

	revokedSessionRow = "revoked" // id of a console session
)

// Config holds the dependencies and settings of a Registry.
type Config struct {
	Broker *broker.Broker
	// MasterKey encrypts the data keys. PreviousMasterKey, if set, is also tried for decrypting them.
	MasterKey, PreviousMasterKey *seal.Key
	// Defaults overrides the default policies of the profiles.
	Defaults map[pb.Profile]*pb.Policy
	// WithoutEndpoints leaves endpoints out of the cache, to save memory in a process that does not use them.
	WithoutEndpoints bool
	Logger           *slog.Logger
}

// A Registry is this process's cache of the registry table. Callers must not modify the values that it returns.
type Registry struct {
	config      Config
	table       *kv.Bucket
	profiles    map[pb.Profile]*profile.Profile
	expressions *expr.Compiler
	stop        func()
	// placeholder stands for any endpoint of which nothing is known. See EndpointOfDelivery.
	placeholder *Endpoint

	newGenerations broker.Batcher[*generationRequest]
	aliasWrites    sync.Mutex

	revision  atomic.Uint64
	syncGroup syncGroup
	// verifiedAt is the table's number of interruptions when the cache was last found to match the table.
	verifiedAt atomic.Uint64
	reloading  atomic.Bool // The cache may not match the table, and is to be loaded again.

	mu      sync.RWMutex
	changed chan struct{} // Closed by the next change. Nil while nobody waits.
	cache
}

// A cache holds the decoded rows of one incarnation of the table.
type cache struct {
	incarnation       context.Context // Ends when the table is recreated or restored.
	lastRowTime       time.Time
	lastRowRevision   uint64
	systemKeyRevision uint64 // Of the first copy that was applied. After a purge, another process adds one.

	tenantStates  map[id.UID]*tenantState
	deleted       map[id.UID]bool // The deleted tenants. The value is true once Sweep has removed their data.
	tenants       map[string]*Tenant
	tenantAliases map[string]*Tenant
	tenantRows    map[id.UID]kv.Entry // Where each tenant is stored, until it is swept.
	keys          keyIndex
	endpoints     endpointIndex
	unreadable    map[string]unreadableRow // By the row's key.
	eventTypes    map[string]*EventType
	cancellations cancellations
	generations   generations

	revokedSessions revokedSessions
}

func newCache() cache {
	return cache{
		tenantStates: map[id.UID]*tenantState{}, deleted: map[id.UID]bool{}, tenants: map[string]*Tenant{},
		keys: newKeyIndex(), endpoints: newEndpointIndex(), eventTypes: map[string]*EventType{},
		tenantRows: map[id.UID]kv.Entry{}, cancellations: cancellations{set: map[id.ID]int64{}},
		unreadable: map[string]unreadableRow{}, revokedSessions: revokedSessions{}, tenantAliases: map[string]*Tenant{},
	}
}

// Open loads the registry and keeps it up to date until Close. It retries until ctx ends if the broker is unavailable.
// On the very first start it creates the system key.
func Open(ctx context.Context, config Config) (*Registry, error) {
	r := &Registry{
		config: config, table: kv.Registry(config.Broker), profiles: map[pb.Profile]*profile.Profile{},
		expressions: expr.NewCompiler(), syncGroup: syncGroup{lock: make(chan struct{}, 1)}, cache: newCache(),
	}
	r.newGenerations.Flush = r.storeGenerations
	for _, p := range profile.All() {
		p.Policy = p.Policy.With(config.Defaults[p.Kind])
		r.profiles[p.Kind] = &p
	}
	r.placeholder = r.standIn(0, &storedpb.Endpoint{Endpoint: &pb.Endpoint{}})
	for {
		watcher, err := r.load(ctx)
		if err == nil {
			followCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
			var following sync.WaitGroup
			following.Go(func() { r.follow(followCtx, watcher) })
			r.stop = func() { cancel(); following.Wait() }
			return r, nil
		}
		if errors.Is(err, ErrWrongMasterKey) || !broker.Sleep(ctx, 250*time.Millisecond) {
			return nil, err
		}
	}
}

// Close stops updating the cache.
func (r *Registry) Close() { r.stop() }

// Profile returns the profile of the given kind with the configured defaults applied, or nil if there is none.
func (r *Registry) Profile(kind pb.Profile) *profile.Profile { return r.profiles[kind] }

// apply applies a row to the cache. A row that cannot be decoded is set aside and skipped.
func (r *Registry) apply(ctx context.Context, row kv.Entry) {
	r.mu.Lock()
	err := r.applyRow(row)
	r.lastRowRevision, r.lastRowTime = row.Revision, row.Time
	r.advance(row.Revision)
	r.mu.Unlock()
	if err != nil {
		if asideErr := r.table.SetAside(ctx, row, err); asideErr != nil {
			r.config.Logger.Error("skipped a registry row", "key", row.Key, "error", err)
		}
	}
}

// applyRow updates the cache with a row. Rows arrive in the order of their last write, so a row can arrive before its
// tenant. The caller must hold r.mu for writing.
func (r *Registry) applyRow(row kv.Entry) error {
	kind, rest, _ := strings.Cut(row.Key, ".")
	first, _, _ := strings.Cut(rest, ".")
	uid, _ := id.ParseUID(first)
	switch kind {
	case dataKeyRow:
		return r.applyDataKey(uid, row)
	case tenantRow:
		return r.applyTenant(row)
	case deletedRow:
		r.applyTenantDeletion(uid, row)
	case keyRow:
		return r.applyKey(row)
	case endpointRow:
		return r.applyEndpoint(uid, row)
	case eventTypeRow:
		return r.applyEventType(row)
	case revokedSessionRow:
		r.applyRevokedSession(rest, row.Value)
	case cancellationRow:
		r.applyCancellation(rest, row.Value)
	case generationRow:
		return r.applyGeneration(row)
	}
	return nil // Ignore kinds that a later version may have added.
}

// advance records that the cache has reached a revision, and wakes the waiters. The caller must hold r.mu for writing.
func (r *Registry) advance(revision uint64) {
	r.revision.Store(max(r.revision.Load(), revision))
	if r.changed != nil {
		close(r.changed)
		r.changed = nil
	}
}

// Changed returns a channel that is closed at the next change to the registry.
func (r *Registry) Changed() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.changed == nil {
		r.changed = make(chan struct{})
	}
	return r.changed
}

// Revision returns the latest table revision that the cache includes.
func (r *Registry) Revision() uint64 { return r.revision.Load() }

// awaitWrite returns a function that takes the results of a table operation and, if it succeeded, waits until the cache
// includes its revision.
func (r *Registry) awaitWrite(ctx context.Context) func(revision uint64, err error) error {
	return func(revision uint64, err error) error {
		if err != nil {
			return err
		}
		return r.WaitForRevision(ctx, revision)
	}
}

// retryOnConflict syncs the cache and runs change, a read-modify-write. It repeats both while the write conflicts with
// another writer's.
func (r *Registry) retryOnConflict(ctx context.Context, change func() error) error {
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

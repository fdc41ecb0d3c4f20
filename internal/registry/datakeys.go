package registry

import (
	"context"
	"errors"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
)

// ErrWrongMasterKey is why a process refuses to start on data that it cannot open.
var ErrWrongMasterKey = errors.New("the master key does not open the stored data: set RINGBACK_MASTER_KEY to the key " +
	"that it was written with or, to rotate, give that one as RINGBACK_PREVIOUS_MASTER_KEY")

// A space is all that the copy knows under one tenant's uid.
type space struct {
	tenant *Tenant

	key    *seal.Key
	raw    []byte
	locked bool // A key is stored that no master key of this process opens.
	stale  bool // A key is stored under the previous master key.

	early []kv.Entry // Sealed rows that came before the key.
}

// space needs the lock. It is nil for a tenant that is gone.
func (r *Registry) space(uid id.UID) *space {
	if _, gone := r.gone[uid]; !gone && r.spaces[uid] == nil {
		r.spaces[uid] = &space{}
	}
	return r.spaces[uid]
}

func dataKeyPurpose(uid id.UID) seal.Purpose { return seal.Purpose("key of " + uid.String()) }

func (r *Registry) takeDataKey(uid id.UID, row kv.Entry) error {
	s := r.space(uid)
	if s == nil {
		return nil
	}
	raw, err := r.config.MasterKey.Open(dataKeyPurpose(uid), row.Value)
	if previous := r.config.PreviousMasterKey; err != nil && previous != nil {
		raw, err = previous.Open(dataKeyPurpose(uid), row.Value)
		s.stale = s.stale || err == nil
	}
	if s.locked = err != nil && s.key == nil; err != nil || s.key != nil {
		return nil
	}
	if s.key, err = seal.NewKey(raw); err != nil {
		return err
	}
	early := s.early
	s.raw, s.early = raw, nil
	for _, row := range early {
		if err := r.take(row); err != nil {
			r.config.Logger.Error("passed over a row of the registry", "key", row.Key, "error", err)
		}
	}
	return nil
}

// unlock loads the copy, makes the system's key on the very first start, and checks that every key opens.
func (r *Registry) unlock(ctx context.Context) error {
	if err := r.catchUp(ctx, time.Hour); err != nil {
		return err
	}
	r.mu.RLock()
	first, locked := r.spaces[id.System] == nil, false
	for _, s := range r.spaces {
		locked = locked || s.locked
	}
	r.mu.RUnlock()
	if locked {
		return ErrWrongMasterKey
	}
	if first {
		// Of the processes that start together, one wins. The others fail here, and find its key on their next try.
		_, err := r.putDataKey(ctx, id.System, "first", seal.Random())
		return err
	}
	return nil
}

// putDataKey never overwrites a row: the broker would leave the old value on its disk.
func (r *Registry) putDataKey(ctx context.Context, uid id.UID, name string, raw []byte) (uint64, error) {
	revision, err := r.table.Put(ctx, rowKey(dataKeyRow, uid.String(), name), r.config.MasterKey.Seal(dataKeyPurpose(uid), raw), 0)
	return revision, r.written(ctx)(revision, err)
}

// shredDataKeys destroys the copies of a tenant's key that were written before a revision.
func (r *Registry) shredDataKeys(ctx context.Context, uid id.UID, before uint64) error {
	for {
		row, err := r.table.Next(ctx, rowKey(dataKeyRow, uid.String(), "*"), 0)
		if errors.Is(err, broker.ErrNotFound) || err == nil && row.Revision >= before {
			return nil
		}
		if err == nil {
			err = r.table.SecureDelete(ctx, row.Revision)
		}
		if err != nil {
			return err
		}
	}
}

// Rotate seals under the master key what is still under the previous one, and gives how many keys that were.
// Only copies older than the new one are destroyed, so whatever other replicas do meanwhile, the newest survives.
func (r *Registry) Rotate(ctx context.Context) (int, error) {
	stale := map[id.UID][]byte{}
	r.mu.RLock()
	for uid, s := range r.spaces {
		if s.stale {
			stale[uid] = s.raw
		}
	}
	r.mu.RUnlock()
	for uid, raw := range stale {
		revision, err := r.putDataKey(ctx, uid, id.NewUID().String(), raw)
		if err == nil {
			err = r.shredDataKeys(ctx, uid, revision)
		}
		if err != nil {
			return 0, err
		}
	}
	return len(stale), nil
}

// DataKey is the registry's eventlog.KeyFunc.
func (r *Registry) DataKey(ctx context.Context, tenant id.UID) (*seal.Key, error) {
	key, err := r.knownKey(tenant)
	if key != nil || errors.Is(err, broker.ErrTenantDeleted) {
		return key, err
	}
	if err := r.Sync(ctx); err != nil {
		return nil, err
	}
	return r.knownKey(tenant)
}

func (r *Registry) knownKey(tenant id.UID) (*seal.Key, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if _, gone := r.gone[tenant]; gone {
		return nil, broker.ErrTenantDeleted
	}
	switch s := r.spaces[tenant]; {
	case s != nil && s.key != nil:
		return s.key, nil
	case s != nil && s.locked:
		return nil, apierr.Unavailable("this replica's master key does not open the tenant's data")
	default:
		return nil, broker.ErrUnreadable
	}
}

// SystemKey seals broadcasts and tokens.
func (r *Registry) SystemKey() *seal.Key {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.spaces[id.System].key
}

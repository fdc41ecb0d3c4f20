package registry

import (
	"context"
	"errors"
	"fmt"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
)

// ErrWrongMasterKey is returned by Open if the master key cannot decrypt the stored data keys.
var ErrWrongMasterKey = errors.New("the master key does not open the stored data: set RINGBACK_MASTER_KEY to the key " +
	"that it was written with or, to rotate, give that one as RINGBACK_PREVIOUS_MASTER_KEY")

// A tenantState holds what the cache knows about one tenant UID: the tenant and its data key.
type tenantState struct {
	tenant *Tenant

	key           *seal.Key
	raw           []byte
	undecryptable bool // A data key is stored, but none of this process's master keys decrypts it.
	stale         bool // A data key is still encrypted with the previous master key.

	deferred []kv.Entry // Encrypted rows that arrived before the data key.
}

// tenantState returns a tenant's state, creating it if necessary, or nil if the tenant is deleted. The caller must hold
// r.mu for writing.
func (r *Registry) tenantState(uid id.UID) *tenantState {
	if _, deleted := r.deleted[uid]; !deleted && r.tenantStates[uid] == nil {
		r.tenantStates[uid] = &tenantState{}
	}
	return r.tenantStates[uid]
}

func dataKeyPurpose(uid id.UID) seal.Purpose { return seal.Purpose("key of " + uid.String()) }

// applyDataKey decrypts a tenant's data key, and then applies the rows that were waiting for it.
func (r *Registry) applyDataKey(uid id.UID, row kv.Entry) error {
	s := r.tenantState(uid)
	if s == nil {
		return nil
	}
	if uid == id.System && r.systemKeyRevision == 0 {
		r.systemKeyRevision = row.Revision
	}
	raw, err := r.config.MasterKey.Open(dataKeyPurpose(uid), row.Value)
	if previous := r.config.PreviousMasterKey; err != nil && previous != nil {
		raw, err = previous.Open(dataKeyPurpose(uid), row.Value)
		s.stale = s.stale || err == nil
	}
	s.undecryptable = err != nil && s.key == nil
	if err != nil || s.key != nil {
		return nil
	}
	key, err := seal.NewKey(raw)
	if err != nil {
		return fmt.Errorf("load data key: %w", err)
	}
	r.installDataKey(s, key, raw)
	return nil
}

// installDataKey gives a tenant its data key, and applies the rows that were waiting for it.
func (r *Registry) installDataKey(s *tenantState, key *seal.Key, raw []byte) {
	deferred := s.deferred
	s.key, s.raw, s.undecryptable, s.deferred = key, raw, false, nil
	for _, row := range deferred {
		if err := r.applyRow(row); err != nil {
			r.config.Logger.Error("skipped a registry row", "key", row.Key, "error", err)
		}
	}
}

// putDataKey stores a data key, and waits until the cache includes it.
func (r *Registry) putDataKey(ctx context.Context, uid id.UID, name string, raw []byte) (uint64, error) {
	revision, err := r.writeDataKey(ctx, uid, name, raw)
	return revision, r.awaitWrite(ctx)(revision, err)
}

// writeDataKey stores a data key in a new row. It never overwrites a row, because the broker would leave the old value
// on disk.
func (r *Registry) writeDataKey(ctx context.Context, uid id.UID, name string, raw []byte) (uint64, error) {
	return r.table.Put(ctx, rowKey(dataKeyRow, uid.String(), name), r.config.MasterKey.Seal(dataKeyPurpose(uid), raw), 0)
}

// secureDeleteDataKeys securely deletes the copies of a tenant's data key that were written before a revision.
func (r *Registry) secureDeleteDataKeys(ctx context.Context, uid id.UID, before uint64) error {
	for {
		row, err := r.table.Next(ctx, rowKey(dataKeyRow, uid.String(), "*"), 0)
		if errors.Is(err, broker.ErrNotFound) || err == nil && row.Revision >= before {
			return nil
		}
		if err == nil {
			err = r.table.SecureDelete(ctx, row.Revision)
		}
		if err != nil {
			return fmt.Errorf("securely delete data key: %w", err)
		}
	}
}

// Rotate re-encrypts with the master key all data keys that still use the previous one, and returns their number. It
// deletes only copies older than the one it wrote, so the newest survives even if other replicas rotate concurrently.
func (r *Registry) Rotate(ctx context.Context) (int, error) {
	stale := map[id.UID][]byte{}
	r.mu.RLock()
	for uid, s := range r.tenantStates {
		if s.stale {
			stale[uid] = s.raw
		}
	}
	r.mu.RUnlock()
	for uid, raw := range stale {
		revision, err := r.putDataKey(ctx, uid, id.NewUID().String(), raw)
		if err == nil {
			err = r.secureDeleteDataKeys(ctx, uid, revision)
		}
		if err != nil {
			return 0, fmt.Errorf("re-encrypt data key of tenant %s: %w", uid, err)
		}
	}
	return len(stale), nil
}

// DataKey returns the key that encrypts a tenant's data. If the key is not cached, it syncs and looks again. It is an
// eventlog.KeyFunc.
func (r *Registry) DataKey(ctx context.Context, tenant id.UID) (*seal.Key, error) {
	key, err := r.cachedKey(tenant)
	if key != nil || errors.Is(err, broker.ErrTenantDeleted) {
		return key, err
	}
	if err := r.Sync(ctx); err != nil {
		return nil, err
	}
	return r.cachedKey(tenant)
}

func (r *Registry) cachedKey(tenant id.UID) (*seal.Key, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if _, deleted := r.deleted[tenant]; deleted {
		return nil, broker.ErrTenantDeleted
	}
	switch s := r.tenantStates[tenant]; {
	case s != nil && s.key != nil:
		return s.key, nil
	case s != nil && s.undecryptable:
		return nil, apierr.Unavailable(
			"this replica's master key does not open the tenant's data: the operator must check RINGBACK_MASTER_KEY")
	default:
		return nil, broker.ErrUnreadable
	}
}

// SystemKey returns the data key that encrypts broadcasts and tokens.
func (r *Registry) SystemKey() *seal.Key {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.tenantStates[id.System].key
}

// SealedSystemKey returns the system key as it is stored, encrypted with the master key.
func (r *Registry) SealedSystemKey(ctx context.Context) ([]byte, error) {
	row, err := r.table.Next(ctx, rowKey(dataKeyRow, id.System.String(), "*"), 0)
	if err != nil {
		return nil, fmt.Errorf("read the system key: %w", err)
	}
	return row.Value, nil
}

// OpensSystemKey reports whether master decrypts a result of SealedSystemKey.
func OpensSystemKey(master *seal.Key, sealed []byte) bool {
	_, err := master.Open(dataKeyPurpose(id.System), sealed)
	return err == nil
}

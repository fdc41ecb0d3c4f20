package registry

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// A Key is a stored API key. It can briefly outlive its tenant, so callers must also check that the tenant exists.
type Key struct {
	*storedpb.Key
	revision uint64
}

type keyIndex struct {
	byRow    map[string]*Key
	byUID    map[id.UID]*Key
	byDigest map[string]*Key // By the digests of generated secrets and imported tokens.
}

func newKeyIndex() keyIndex {
	return keyIndex{map[string]*Key{}, map[id.UID]*Key{}, map[string]*Key{}}
}

func keyKey(keyID string) string { return rowKey(keyRow, broker.Digest(keyID)) }

func (k *Key) digests() [][]byte {
	if k.GetDigest() == nil {
		return k.GetTokenDigests()
	}
	return append([][]byte{k.GetDigest()}, k.GetTokenDigests()...)
}

func (r *Registry) applyKey(row kv.Entry) error {
	if old := r.keys.byRow[row.Key]; old != nil {
		delete(r.keys.byRow, row.Key)
		delete(r.keys.byUID, id.UID(old.GetUid()))
		for _, digest := range old.digests() {
			if r.keys.byDigest[string(digest)] == old {
				delete(r.keys.byDigest, string(digest))
			}
		}
	}
	key := &Key{&storedpb.Key{}, row.Revision}
	if err := proto.Unmarshal(row.Value, key.Key); err != nil {
		return fmt.Errorf("decode key: %w", err)
	}
	if !row.Present {
		return nil
	}
	r.keys.byRow[row.Key], r.keys.byUID[id.UID(key.GetUid())] = key, key
	for _, digest := range key.digests() {
		r.keys.byDigest[string(digest)] = key
	}
	return nil
}

// Key returns the key with the given id, or nil.
func (r *Registry) Key(keyID string) *Key {
	row := keyKey(keyID)
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.keys.byRow[row]
}

// KeyByUID returns the key with the given UID, or nil.
func (r *Registry) KeyByUID(uid id.UID) *Key {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.keys.byUID[uid]
}

// KeyByDigest returns the key whose generated secret or imported token has the given digest, or nil.
func (r *Registry) KeyByDigest(digest []byte) *Key {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.keys.byDigest[string(digest)]
}

// Keys returns a tenant's keys, or the installation-wide keys for id.System, sorted by id.
func (r *Registry) Keys(tenant id.UID) []*Key {
	var keys []*Key
	r.mu.RLock()
	for _, key := range r.keys.byRow {
		if id.UID(key.GetTenant()) == tenant {
			keys = append(keys, key)
		}
	}
	r.mu.RUnlock()
	slices.SortFunc(keys, func(a, b *Key) int { return strings.Compare(a.GetKey().GetId(), b.GetKey().GetId()) })
	return keys
}

// CreateKey stores a new key.
func (r *Registry) CreateKey(ctx context.Context, key *storedpb.Key) error {
	keyID := key.GetKey().GetId()
	live := func(other *Key) bool { return other != nil && !r.IsDeleted(id.UID(other.GetTenant())) }
	return r.retryOnConflict(ctx, func() error {
		row, err := r.table.Get(ctx, keyKey(keyID))
		err = r.awaitWrite(ctx)(row.Revision, err)
		if err != nil {
			return fmt.Errorf("read key: %w", err)
		}
		if row.Present && live(r.Key(keyID)) {
			return apierr.Exists("id", "there is a key %q already: choose another id, or delete that key first", keyID)
		}
		for i, digest := range key.GetTokenDigests() {
			if live(r.KeyByDigest(digest)) {
				return apierr.Exists("orcid_tokens",
					"token number %d belongs to another key: remove it, or delete that key first", i+1)
			}
		}
		return r.put(ctx, row.Key, key, row.Revision)
	})
}

// DeleteKey removes one of a tenant's keys.
func (r *Registry) DeleteKey(ctx context.Context, tenant id.UID, keyID string) error {
	return r.retryOnConflict(ctx, func() error {
		key := r.Key(keyID)
		if key == nil || id.UID(key.GetTenant()) != tenant {
			return apierr.NotFound("key", keyID)
		}
		return r.awaitWrite(ctx)(r.table.Delete(ctx, keyKey(keyID), key.revision))
	})
}

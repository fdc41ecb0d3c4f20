package registry

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// AllTenants is the tenant id that stands for all tenants in a query, and for a broadcast in Publish.
	AllTenants = "-"

	swept = "swept" // The value of a goneRow once nothing is left of the tenant.

	namePurpose seal.Purpose = "tenant name"
)

// A Tenant is one life of a tenant.
type Tenant struct {
	*pb.Tenant
	UID      id.UID
	revision uint64
}

// System is what AllTenants names: the owner of broadcasts.
func System() *Tenant { return &Tenant{Tenant: &pb.Tenant{Id: AllTenants}, UID: id.System} }

// IsSystem reports whether t is System.
func (t *Tenant) IsSystem() bool { return t.UID == id.System }

func tenantKey(tenantID string) string { return rowKey(tenantRow, broker.Digest(tenantID)) }

func (r *Registry) takeTenant(row kv.Entry) error {
	var value storedpb.Tenant
	if err := proto.Unmarshal(row.Value, &value); err != nil || !row.Present {
		return err
	}
	tenant := &Tenant{value.GetTenant(), id.UID(value.GetUid()), row.Revision}
	r.tenantRows[tenant.UID] = kv.Entry{Key: row.Key, Revision: row.Revision}
	s := r.space(tenant.UID)
	if s == nil {
		return nil
	}
	var err error
	if s.key == nil {
		s.early = append(s.early, row) // Until its key comes, it goes without a name.
	} else if value.GetSealedName() != nil {
		var name []byte
		name, err = s.key.Open(namePurpose, value.GetSealedName())
		tenant.Name = string(name)
	}
	s.tenant, r.tenants[tenant.GetId()] = tenant, tenant
	return err
}

func (r *Registry) putTenant(ctx context.Context, uid id.UID, tenant *pb.Tenant, revision uint64) error {
	key, err := r.DataKey(ctx, uid)
	if err != nil {
		return err
	}
	value := &storedpb.Tenant{Tenant: proto.CloneOf(tenant), Uid: uint64(uid), SealedName: key.Seal(namePurpose, []byte(tenant.GetName()))}
	value.Tenant.Name = ""
	return r.put(ctx, tenantKey(tenant.GetId()), value, revision)
}

func (r *Registry) takeGone(uid id.UID, row kv.Entry) {
	if s := r.spaces[uid]; s != nil && s.tenant != nil && r.tenants[s.tenant.GetId()] == s.tenant {
		delete(r.tenants, s.tenant.GetId())
	}
	if r.spaces[uid] != nil {
		r.endpoints.removeTenant(uid)
	}
	delete(r.spaces, uid)
	if r.gone[uid] = string(row.Value) == swept; r.gone[uid] {
		delete(r.tenantRows, uid)
	}
}

// Tenant finds a tenant by its id, or is nil.
func (r *Registry) Tenant(tenantID string) *Tenant {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.tenants[tenantID]
}

// TenantByUID is nil for a tenant that is gone, and System for id.System.
func (r *Registry) TenantByUID(uid id.UID) *Tenant {
	if uid == id.System {
		return System()
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	if s := r.spaces[uid]; s != nil {
		return s.tenant
	}
	return nil
}

// Tenants lists them by id.
func (r *Registry) Tenants() []*Tenant {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.SortedFunc(maps.Values(r.tenants), func(a, b *Tenant) int { return strings.Compare(a.GetId(), b.GetId()) })
}

// Gone lists every tenant that has ever been deleted.
func (r *Registry) Gone() []id.UID {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Keys(r.gone))
}

// IsDeleted reports whether the tenant has been deleted.
func (r *Registry) IsDeleted(uid id.UID) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	_, gone := r.gone[uid]
	return gone
}

// CreateTenant stores a new tenant, with a key of its own.
func (r *Registry) CreateTenant(ctx context.Context, tenant *pb.Tenant) error {
	uid, keyed := id.NewUID(), false
	return r.retrying(ctx, func() error {
		row, err := r.table.Get(ctx, tenantKey(tenant.GetId()))
		if err = r.written(ctx)(row.Revision, err); err != nil {
			return err
		}
		if r.Tenant(tenant.GetId()) != nil {
			return apierr.Exists("id", "there is a tenant %q already", tenant.GetId())
		}
		if !keyed {
			if _, err := r.putDataKey(ctx, uid, "first", seal.Random()); err != nil {
				return err
			}
			keyed = true
		}
		return r.putTenant(ctx, uid, tenant, row.Revision)
	})
}

// UpdateTenant stores what change makes of a copy of the tenant, and gives that.
func (r *Registry) UpdateTenant(ctx context.Context, uid id.UID, change func(*pb.Tenant) error) (updated *pb.Tenant, err error) {
	err = r.retrying(ctx, func() error {
		tenant := r.TenantByUID(uid)
		if tenant == nil {
			return broker.ErrTenantDeleted
		}
		updated = proto.CloneOf(tenant.Tenant)
		if err := change(updated); err != nil {
			return err
		}
		return r.putTenant(ctx, uid, updated, tenant.revision)
	})
	return updated, err
}

// DeleteTenant destroys the tenant's key, after which nothing of it can be read. Sweep removes what is left.
func (r *Registry) DeleteTenant(ctx context.Context, uid id.UID) error {
	if err := r.written(ctx)(r.table.Put(ctx, rowKey(goneRow, uid.String()), nil, kv.AnyRevision)); err != nil {
		return err
	}
	return r.shredDataKeys(ctx, uid, kv.AnyRevision)
}

// Sweep removes all that deleted tenants have left in the broker. Any replica may run it, and repeat it.
func (r *Registry) Sweep(ctx context.Context) error {
	var errs []error
	for _, uid := range r.Gone() {
		r.mu.RLock()
		done := r.gone[uid]
		r.mu.RUnlock()
		if !done {
			errs = append(errs, r.sweep(ctx, uid))
		}
	}
	return errors.Join(errs...)
}

func (r *Registry) sweep(ctx context.Context, uid id.UID) error {
	err := errors.Join(
		r.shredDataKeys(ctx, uid, kv.AnyRevision),
		r.table.Purge(ctx, rowKey(endpointRow, uid.String(), "*")),
		r.config.Broker.EraseTenant(ctx, uid),
		r.sweepTenantRow(ctx, uid),
	)
	for _, key := range r.Keys(uid) {
		err = errors.Join(err, r.shredAndDelete(ctx, keyKey(key.GetKey().GetId()), key.revision))
	}
	if err != nil {
		return err
	}
	return r.written(ctx)(r.table.Put(ctx, rowKey(goneRow, uid.String()), []byte(swept), kv.AnyRevision))
}

func (r *Registry) sweepTenantRow(ctx context.Context, uid id.UID) error {
	r.mu.RLock()
	row, known := r.tenantRows[uid]
	r.mu.RUnlock()
	if !known {
		return nil
	}
	return r.shredAndDelete(ctx, row.Key, row.Revision)
}

// shredAndDelete overwrites a row on disk, and then tells the followers, unless its key has been taken again.
func (r *Registry) shredAndDelete(ctx context.Context, key string, revision uint64) error {
	if err := r.table.SecureDelete(ctx, revision); err != nil {
		return err
	}
	if _, err := r.table.Delete(ctx, key, 0); !errors.Is(err, broker.ErrConflict) {
		return err
	}
	return nil
}

func (r *Registry) put(ctx context.Context, key string, value proto.Message, revision uint64) error {
	data, err := proto.Marshal(value)
	if err != nil {
		return err
	}
	return r.written(ctx)(r.table.Put(ctx, key, data, revision))
}

package registry

import (
	"context"
	"errors"
	"fmt"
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

	swept = "swept" // The value of a deletedRow once all the tenant's data has been removed.

	namePurpose    seal.Purpose = "tenant name"
	detailsPurpose seal.Purpose = "tenant details"
)

// A Tenant is one incarnation of a tenant. A tenant that is deleted and created again has a new UID.
type Tenant struct {
	*pb.Tenant
	UID      id.UID
	revision uint64
}

// System returns the pseudo-tenant that owns broadcasts. Its id is AllTenants.
func System() *Tenant { return &Tenant{Tenant: &pb.Tenant{Id: AllTenants}, UID: id.System} }

// IsSystem reports whether t is System.
func (t *Tenant) IsSystem() bool { return t.UID == id.System }

func tenantKey(tenantID string) string { return rowKey(tenantRow, broker.Digest(tenantID)) }

func (r *Registry) applyTenant(row kv.Entry) error {
	var value storedpb.Tenant
	if err := proto.Unmarshal(row.Value, &value); err != nil {
		return fmt.Errorf("decode tenant: %w", err)
	}
	if !row.Present {
		return nil
	}
	tenant := &Tenant{value.GetTenant(), id.UID(value.GetUid()), row.Revision}
	r.tenantRows[tenant.UID] = kv.Entry{Key: row.Key, Revision: row.Revision}
	s := r.tenantState(tenant.UID)
	if s == nil {
		return nil
	}
	var err error
	if s.key == nil {
		s.deferred = append(s.deferred, row) // The name is decrypted when the data key arrives.
	} else {
		err = openTenant(s.key, &value)
	}
	r.forgetTenantAlias(s.tenant)
	s.tenant, r.tenants[tenant.GetId()] = tenant, tenant
	if tenant.GetAlias() != "" {
		r.tenantAliases[tenant.GetAlias()] = tenant
	}
	return err
}

// openTenant decrypts the encrypted fields of a stored tenant into value.Tenant.
func openTenant(key *seal.Key, value *storedpb.Tenant) error {
	if value.GetSealedName() != nil {
		name, err := key.Open(namePurpose, value.GetSealedName())
		if err != nil {
			return fmt.Errorf("decrypt tenant name: %w", err)
		}
		value.Tenant.Name = string(name)
	}
	if value.GetSealedDetails() == nil {
		return nil
	}
	details, err := key.Open(detailsPurpose, value.GetSealedDetails())
	if err != nil {
		return fmt.Errorf("decrypt tenant metadata: %w", err)
	}
	return proto.UnmarshalOptions{Merge: true}.Unmarshal(details, value.GetTenant())
}

// sealTenant returns a tenant's row, in which everything that may describe a person is encrypted.
func sealTenant(key *seal.Key, uid id.UID, tenant *pb.Tenant) ([]byte, error) {
	details, err := proto.Marshal(&pb.Tenant{
		Alias: tenant.GetAlias(), Metadata: tenant.GetMetadata(), Annotations: tenant.GetAnnotations(),
	})
	if err != nil {
		return nil, err
	}
	plain := proto.CloneOf(tenant)
	plain.Name, plain.Alias, plain.Metadata, plain.Annotations = "", "", nil, nil
	value := &storedpb.Tenant{Tenant: plain, Uid: uint64(uid), SealedName: key.Seal(namePurpose, []byte(tenant.GetName()))}
	if len(details) > 0 {
		value.SealedDetails = key.Seal(detailsPurpose, details)
	}
	return proto.Marshal(value)
}

func (r *Registry) putTenant(ctx context.Context, uid id.UID, tenant *pb.Tenant, revision uint64) error {
	dataKey, err := r.DataKey(ctx, uid)
	if err != nil {
		return err
	}
	value, err := sealTenant(dataKey, uid, tenant)
	if err != nil {
		return fmt.Errorf("encode tenant: %w", err)
	}
	key, before := tenantKey(tenant.GetId()), r.TenantByUID(uid)
	if alias := tenant.GetAlias(); alias == "" || before != nil && before.GetAlias() == alias {
		return r.awaitWrite(ctx)(r.table.Put(ctx, key, value, revision))
	}
	return r.putWithAlias(ctx, aliasWrite{
		key: key, value: value, revision: revision, siblings: rowKey(tenantRow, "*"),
		check: func() error { return r.checkTenantAlias(tenant) },
	})
}

func (r *Registry) applyTenantDeletion(uid id.UID, row kv.Entry) {
	if s := r.tenantStates[uid]; s != nil && s.tenant != nil && r.tenants[s.tenant.GetId()] == s.tenant {
		delete(r.tenants, s.tenant.GetId())
	}
	if s := r.tenantStates[uid]; s != nil {
		r.forgetTenantAlias(s.tenant)
		r.endpoints.removeTenant(uid)
		maps.DeleteFunc(r.unreadable, func(_ string, row unreadableRow) bool { return row.tenant == uid })
	}
	delete(r.tenantStates, uid)
	r.deleted[uid] = string(row.Value) == swept
	if r.deleted[uid] {
		delete(r.tenantRows, uid)
	}
}

// Tenant returns the tenant with the given id, or nil.
func (r *Registry) Tenant(tenantID string) *Tenant {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.tenants[tenantID]
}

// TenantByUID returns the tenant with the given UID, or nil if it has been deleted. For id.System it returns System.
func (r *Registry) TenantByUID(uid id.UID) *Tenant {
	if uid == id.System {
		return System()
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	if s := r.tenantStates[uid]; s != nil {
		return s.tenant
	}
	return nil
}

// Tenants returns all tenants, sorted by id.
func (r *Registry) Tenants() []*Tenant {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.SortedFunc(maps.Values(r.tenants),
		func(a, b *Tenant) int { return strings.Compare(a.GetId(), b.GetId()) })
}

// DeletedTenants returns the UIDs of all tenants that have ever been deleted.
func (r *Registry) DeletedTenants() []id.UID {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Keys(r.deleted))
}

// IsDeleted reports whether the tenant has been deleted.
func (r *Registry) IsDeleted(uid id.UID) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	_, deleted := r.deleted[uid]
	return deleted
}

// CreateTenant stores a new tenant and generates its data key.
func (r *Registry) CreateTenant(ctx context.Context, tenant *pb.Tenant) error {
	uid, hasDataKey := id.NewUID(), false
	return r.retryOnConflict(ctx, func() error {
		row, err := r.table.Get(ctx, tenantKey(tenant.GetId()))
		err = r.awaitWrite(ctx)(row.Revision, err)
		if err != nil {
			return fmt.Errorf("read tenant: %w", err)
		}
		if r.Tenant(tenant.GetId()) != nil {
			return apierr.Exists("id",
				"there is a tenant %q already: choose another id, or update that tenant", tenant.GetId())
		}
		if r.TenantByName(tenant.GetId()) != nil {
			return apierr.Exists("id", "%q is the alias of another tenant: choose another id", tenant.GetId())
		}
		if err := r.checkTenantAlias(tenant); err != nil { // Refuse it before a data key is stored.
			return err
		}
		if !hasDataKey {
			if _, err := r.putDataKey(ctx, uid, "first", seal.Random()); err != nil {
				return fmt.Errorf("store data key: %w", err)
			}
			hasDataKey = true
		}
		return r.putTenant(ctx, uid, tenant, row.Revision)
	})
}

// UpdateTenant applies change to a copy of the tenant, and stores and returns the result.
func (r *Registry) UpdateTenant(
	ctx context.Context, uid id.UID, change func(*pb.Tenant) error,
) (updated *pb.Tenant, err error) {
	err = r.retryOnConflict(ctx, func() error {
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

// DeleteTenant marks a tenant as deleted and securely deletes its data key, which makes its data unreadable. Sweep
// removes the data later.
func (r *Registry) DeleteTenant(ctx context.Context, uid id.UID) error {
	if err := r.awaitWrite(ctx)(r.table.Put(ctx, rowKey(deletedRow, uid.String()), nil, kv.AnyRevision)); err != nil {
		return fmt.Errorf("mark tenant as deleted: %w", err)
	}
	return r.secureDeleteDataKeys(ctx, uid, kv.AnyRevision)
}

// Sweep removes the data of deleted tenants from the broker. It is idempotent, and any replica may run it.
func (r *Registry) Sweep(ctx context.Context) error {
	var errs []error
	for _, uid := range r.DeletedTenants() {
		r.mu.RLock()
		done := r.deleted[uid]
		r.mu.RUnlock()
		if !done {
			errs = append(errs, r.sweep(ctx, uid))
		}
	}
	return errors.Join(errs...)
}

func (r *Registry) sweep(ctx context.Context, uid id.UID) error {
	err := errors.Join(
		r.secureDeleteDataKeys(ctx, uid, kv.AnyRevision),
		r.table.Purge(ctx, rowKey(endpointRow, uid.String(), "*")),
		r.config.Broker.EraseTenant(ctx, uid),
		r.sweepTenantRow(ctx, uid),
	)
	for _, key := range r.Keys(uid) {
		err = errors.Join(err, r.secureDeleteRow(ctx, keyKey(key.GetKey().GetId()), key.revision))
	}
	if err != nil {
		return fmt.Errorf("remove data of tenant %s: %w", uid, err)
	}
	return r.awaitWrite(ctx)(r.table.Put(ctx, rowKey(deletedRow, uid.String()), []byte(swept), kv.AnyRevision))
}

func (r *Registry) sweepTenantRow(ctx context.Context, uid id.UID) error {
	r.mu.RLock()
	row, known := r.tenantRows[uid]
	r.mu.RUnlock()
	if !known {
		return nil
	}
	return r.secureDeleteRow(ctx, row.Key, row.Revision)
}

// secureDeleteRow overwrites a row on disk. It then writes a delete marker so that other processes drop the row, unless
// the key has been reused.
func (r *Registry) secureDeleteRow(ctx context.Context, key string, revision uint64) error {
	if err := r.table.SecureDelete(ctx, revision); err != nil {
		return fmt.Errorf("securely delete row: %w", err)
	}
	if _, err := r.table.Delete(ctx, key, 0); !errors.Is(err, broker.ErrConflict) {
		return err
	}
	return nil
}

func (r *Registry) put(ctx context.Context, key string, value proto.Message, revision uint64) error {
	data, err := proto.Marshal(value)
	if err != nil {
		return fmt.Errorf("encode row: %w", err)
	}
	return r.awaitWrite(ctx)(r.table.Put(ctx, key, data, revision))
}

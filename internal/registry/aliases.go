package registry

import (
	"context"
	"fmt"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An endpointAlias is an alias within one tenant.
type endpointAlias struct {
	tenant id.UID
	alias  string
}

// TenantByName returns the tenant with the given id or, if there is none, with that alias. It returns nil otherwise.
func (r *Registry) TenantByName(name string) *Tenant {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if tenant := r.tenants[name]; tenant != nil {
		return tenant
	}
	return r.tenantAliases[name]
}

// EndpointByName is like TenantByName, for one of a tenant's endpoints.
func (r *Registry) EndpointByName(tenant id.UID, name string) *Endpoint {
	if endpoint := r.Endpoint(tenant, name); endpoint != nil {
		return endpoint
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.endpoints.byAlias[endpointAlias{tenant, name}]
}

// forgetTenantAlias removes a version of a tenant, which may be nil, from the index of aliases. The caller must hold
// r.mu for writing.
func (r *Registry) forgetTenantAlias(tenant *Tenant) {
	if tenant != nil && r.tenantAliases[tenant.GetAlias()] == tenant {
		delete(r.tenantAliases, tenant.GetAlias())
	}
}

// checkTenantAlias returns an API error if the tenant's alias is the id or the alias of another tenant.
func (r *Registry) checkTenantAlias(tenant *pb.Tenant) error {
	if other := r.TenantByName(tenant.GetAlias()); other != nil && other.GetId() != tenant.GetId() {
		return apierr.Exists("alias", "%q is the id or alias of another tenant: choose another", tenant.GetAlias())
	}
	return nil
}

// checkEndpointAlias returns an API error if the endpoint's alias is the id or the alias of another endpoint.
func (r *Registry) checkEndpointAlias(e *Endpoint) error {
	if other := r.EndpointByName(e.Tenant, e.Spec.GetAlias()); other != nil && other.UID != e.UID {
		return apierr.Exists("alias", "%q is the id or alias of another endpoint: choose another", e.Spec.GetAlias())
	}
	return nil
}

// An aliasWrite is a write of a row that takes a new alias.
type aliasWrite struct {
	key      string
	value    []byte
	revision uint64       // The revision that the row must have.
	siblings string       // The pattern of the rows among which the alias must be unique.
	check    func() error // Looks for the alias in the cache.
}

// putWithAlias stores a row on the condition that none of its siblings has changed since the alias was found to be
// free. Two replicas therefore cannot give out the same alias. It returns broker.ErrConflict if the caller must try
// again.
func (r *Registry) putWithAlias(ctx context.Context, w aliasWrite) error {
	r.aliasWrites.Lock() // Concurrent writes of this process would only conflict with each other.
	defer r.aliasWrites.Unlock()
	latest, err := r.table.Get(ctx, w.siblings)
	err = r.awaitWrite(ctx)(latest.Revision, err)
	if err != nil {
		return fmt.Errorf("read the latest row: %w", err)
	}
	row, err := r.table.Get(ctx, w.key)
	if err != nil {
		return fmt.Errorf("read row: %w", err)
	}
	if row.Revision != w.revision {
		return broker.ErrConflict
	}
	if err := w.check(); err != nil {
		return err
	}
	return r.awaitWrite(ctx)(r.table.PutIfLatest(ctx, w.key, w.value, w.siblings, latest.Revision))
}

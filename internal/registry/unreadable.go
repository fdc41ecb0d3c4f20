package registry

import (
	"fmt"
	"slices"

	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An unreadableRow is an endpoint's row that this process cannot decode, or whose profile it does not know.
type unreadableRow struct {
	tenant id.UID
	cause  error
}

// markUnreadable records that an endpoint's row cannot be used. last is whatever is known about the endpoint, or nil.
// It stays in the cache, so that new events still create deliveries for it, and so that it can be updated or deleted.
// The caller must hold r.mu for writing.
func (r *Registry) markUnreadable(tenant id.UID, row kv.Entry, last *Endpoint, cause error) {
	r.unreadable[row.Key] = unreadableRow{tenant, cause}
	if last != nil {
		marked := *last
		marked.Unreadable, marked.revision = true, row.Revision
		r.endpoints.remove(r.endpoints.byRow[row.Key])
		r.endpoints.add(row.Key, &marked)
	}
	r.config.Logger.Error("an endpoint's record cannot be read, so its deliveries wait",
		"endpoint", r.describeEndpointRow(tenant, row.Key), "error", cause)
}

// standIn returns an Endpoint for a record whose profile is unknown. It has only the policy that the record itself
// sets, because the profile's defaults are unknown too.
func (r *Registry) standIn(tenant id.UID, value *storedpb.Endpoint) *Endpoint {
	spec := value.GetEndpoint()
	return &Endpoint{
		Spec: spec, UID: id.UID(value.GetUid()), Tenant: tenant, Unreadable: true,
		Profile: r.Profile(pb.Profile_PROFILE_STANDARD), Policy: delivery.Policy{}.With(spec.GetPolicy()),
		stored: value, filter: r.lazyFilter(spec.GetFilter()),
	}
}

// EndpointOfDelivery returns the endpoint that a tenant's delivery is for, or nil if it has been deleted. The UID of an
// endpoint is inside its record. So while the tenant has a record of which nothing is known, a missing endpoint may be
// that one, and the result is a placeholder that is marked as unreadable.
func (r *Registry) EndpointOfDelivery(tenant, endpoint id.UID) *Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if found := r.endpoints.byUID[endpoint]; found != nil {
		return found
	}
	if s := r.tenantStates[tenant]; s != nil && s.key == nil {
		return r.placeholder
	}
	for key, row := range r.unreadable {
		if row.tenant == tenant && r.endpoints.byRow[key] == nil {
			return r.placeholder
		}
	}
	return nil
}

// IsUnreadable reports whether a record is stored for the endpoint that this process cannot use.
func (r *Registry) IsUnreadable(tenant id.UID, endpointID string) bool {
	key := endpointKey(tenant, endpointID)
	r.mu.RLock()
	defer r.mu.RUnlock()
	_, found := r.unreadable[key]
	return found
}

// UnreadableEndpoints names each endpoint whose record cannot be used, together with the reason.
func (r *Registry) UnreadableEndpoints() []string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var found []string
	for key, row := range r.unreadable {
		found = append(found, fmt.Sprintf("%s (%v)", r.describeEndpointRow(row.tenant, key), row.cause))
	}
	slices.Sort(found)
	return found
}

// describeEndpointRow returns "tenant/endpoint", with the row's key in place of an endpoint id that is not known. The
// caller must hold r.mu.
func (r *Registry) describeEndpointRow(tenant id.UID, key string) string {
	if e := r.endpoints.byRow[key]; e != nil {
		return e.Spec.GetTenantId() + "/" + e.Spec.GetId()
	}
	if s := r.tenantStates[tenant]; s != nil && s.tenant != nil {
		return s.tenant.GetId() + "/" + key
	}
	return key
}

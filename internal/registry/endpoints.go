package registry

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/expr"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// maxBroadcastEndpoints is how many of one tenant's endpoints may receive broadcasts about one subject.
const maxBroadcastEndpoints = 100

// ErrUnchanged can be returned by the change function of UpdateEndpoint to leave the endpoint as it is.
var ErrUnchanged = errors.New("nothing to change")

// An Endpoint is an immutable version of an endpoint. Every change creates a new value, so comparing pointers shows
// whether the endpoint has changed.
type Endpoint struct {
	// Spec contains the secrets in plaintext.
	Spec        *pb.Endpoint
	UID, Tenant id.UID
	Profile     *profile.Profile
	Policy      delivery.Policy
	// Unreadable means that the stored record cannot be decoded or has an unknown profile. The other fields then hold
	// what was last known, and nothing may be sent to the endpoint.
	Unreadable bool

	stored   *storedpb.Endpoint
	revision uint64
	// filter and transform compile their expressions on first use. Each is nil if the endpoint has no such expression.
	filter    func() (*expr.Filter, error)
	transform func() (*expr.Transform, error)
}

// Inactive reports whether the endpoint is paused, disabled or unreadable, so that its deliveries must wait.
func (e *Endpoint) Inactive() bool {
	return e.Unreadable || e.Spec.GetState() != pb.EndpointState_ENDPOINT_STATE_ACTIVE
}

// CancelsDeliveries reports whether the endpoint is paused or disabled, and has a profile that then cancels deliveries
// instead of holding them.
func (e *Endpoint) CancelsDeliveries() bool {
	return !e.Unreadable && e.Inactive() && e.Profile.CancelsWhileInactive
}

// Stored returns the endpoint in its stored form.
func (e *Endpoint) Stored() *storedpb.Endpoint { return e.stored }

func (e *Endpoint) receivesBroadcasts() bool {
	return e.Profile.ReceivesBroadcasts || e.Spec.GetBroadcasts()
}

func endpointKey(tenant id.UID, endpointID string) string {
	return rowKey(endpointRow, tenant.String(), broker.Digest(endpointID))
}

func (r *Registry) applyEndpoint(tenant id.UID, row kv.Entry) error {
	s := r.tenantState(tenant)
	if s == nil || r.config.WithoutEndpoints {
		return nil
	}
	if s.key == nil {
		s.deferred = append(s.deferred, row)
		return nil
	}
	delete(r.unreadable, row.Key)
	if !row.Present {
		r.endpoints.remove(r.endpoints.byRow[row.Key])
		return nil
	}
	value := &storedpb.Endpoint{}
	plain, err := s.key.Open(seal.Purpose(row.Key), row.Value)
	if err == nil {
		err = proto.Unmarshal(plain, value)
	}
	if err != nil {
		err = fmt.Errorf("decode endpoint: %w", err)
		r.markUnreadable(tenant, row, r.endpoints.byRow[row.Key], err)
		return err
	}
	endpoint, err := r.endpoint(tenant, value, row.Revision)
	if err != nil {
		r.markUnreadable(tenant, row, r.standIn(tenant, value), err)
		return nil // The row is intact, so it is not set aside. A later version probably wrote it.
	}
	r.endpoints.remove(r.endpoints.byRow[row.Key])
	r.endpoints.add(row.Key, endpoint)
	return nil
}

func (r *Registry) endpoint(tenant id.UID, value *storedpb.Endpoint, revision uint64) (*Endpoint, error) {
	spec := value.GetEndpoint()
	e := &Endpoint{
		Spec: spec, UID: id.UID(value.GetUid()), Tenant: tenant, Profile: r.Profile(spec.GetProfile()),
		stored: value, revision: revision, filter: r.lazyFilter(spec.GetFilter()), transform: r.lazyTransform(spec),
	}
	if e.Profile == nil {
		return nil, apierr.Invalid("profile", "there is no profile number %d", spec.GetProfile())
	}
	e.Policy = e.Profile.Policy.With(spec.GetPolicy())
	return e, nil
}

// lazyFilter returns a function that compiles a filter on first use, or nil if source is empty.
func (r *Registry) lazyFilter(source string) func() (*expr.Filter, error) {
	if source == "" {
		return nil
	}
	return sync.OnceValues(func() (*expr.Filter, error) { return r.CompileFilter(source) })
}

// Endpoint returns the tenant's endpoint with the given id, or nil.
func (r *Registry) Endpoint(tenant id.UID, endpointID string) *Endpoint {
	row := endpointKey(tenant, endpointID)
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.endpoints.byRow[row]
}

// EndpointByUID returns the endpoint with the given UID, or nil if it has been deleted.
func (r *Registry) EndpointByUID(uid id.UID) *Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.endpoints.byUID[uid]
}

// An EndpointPage selects a page of endpoints, ordered by tenant id and then endpoint id.
type EndpointPage struct {
	TenantID       string // AllTenants for all.
	NeedsAttention bool
	// AfterTenant and AfterID identify the last endpoint of the previous page.
	AfterTenant, AfterID string
	Size                 int
	Descending           bool
}

// Endpoints returns a page of endpoints.
func (r *Registry) Endpoints(page EndpointPage) []*Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.endpoints.page(page)
}

// CreateEndpoint stores a new endpoint.
func (r *Registry) CreateEndpoint(ctx context.Context, tenant id.UID, spec *pb.Endpoint) (*Endpoint, error) {
	return r.CreateEndpointWithUID(ctx, tenant, id.NewUID(), spec)
}

// CreateEndpointWithUID is like CreateEndpoint, but with a given UID. An endpoint that replaces an unreadable record
// takes that record's UID, so that it inherits the waiting deliveries.
func (r *Registry) CreateEndpointWithUID(
	ctx context.Context, tenant, uid id.UID, spec *pb.Endpoint,
) (created *Endpoint, err error) {
	value := &storedpb.Endpoint{Endpoint: spec, Uid: uint64(uid)}
	key := endpointKey(tenant, spec.GetId())
	// Most ids have never been used, so try revision 0 first, and look up the revision only after a conflict.
	var revision uint64
	err = r.retryOnConflict(ctx, func() error {
		if r.Endpoint(tenant, spec.GetId()) != nil {
			return apierr.Exists("id",
				"there is an endpoint %q already: choose another id, or update that endpoint", spec.GetId())
		}
		if r.EndpointByName(tenant, spec.GetId()) != nil {
			return apierr.Exists("id", "%q is the alias of another endpoint: choose another id", spec.GetId())
		}
		created, err = r.putEndpoint(ctx, tenant, value, revision)
		if errors.Is(err, broker.ErrConflict) {
			row, getErr := r.table.Get(ctx, key)
			getErr = r.awaitWrite(ctx)(row.Revision, getErr)
			if getErr != nil {
				return fmt.Errorf("read endpoint: %w", getErr)
			}
			revision = row.Revision
		}
		return err
	})
	return created, err
}

// UpdateEndpoint applies change to a copy of the endpoint and stores the result. It calls change again after a conflict
// with another writer.
func (r *Registry) UpdateEndpoint(
	ctx context.Context, tenant id.UID, endpointID string, change func(*storedpb.Endpoint) error,
) (updated *Endpoint, err error) {
	err = r.retryOnConflict(ctx, func() error {
		updated = r.Endpoint(tenant, endpointID)
		if updated == nil {
			return apierr.NotFound("endpoint", endpointID)
		}
		value := proto.CloneOf(updated.stored)
		if err := change(value); err != nil {
			return err
		}
		next, err := r.putEndpoint(ctx, tenant, value, updated.revision)
		updated = next
		return err
	})
	return updated, err
}

// DeleteEndpoint deletes an endpoint and returns its last version.
func (r *Registry) DeleteEndpoint(
	ctx context.Context, tenant id.UID, endpointID string,
) (deleted *Endpoint, err error) {
	err = r.retryOnConflict(ctx, func() error {
		deleted = r.Endpoint(tenant, endpointID)
		if deleted == nil {
			return apierr.NotFound("endpoint", endpointID)
		}
		return r.awaitWrite(ctx)(r.table.Delete(ctx, endpointKey(tenant, endpointID), deleted.revision))
	})
	return deleted, err
}

func (r *Registry) putEndpoint(
	ctx context.Context, tenant id.UID, value *storedpb.Endpoint, revision uint64,
) (*Endpoint, error) {
	endpoint, err := r.endpoint(tenant, value, 0)
	if err != nil {
		return nil, err
	}
	r.mu.RLock()
	subject, full := r.endpoints.subjectOverLimit(endpoint)
	r.mu.RUnlock()
	if full {
		return nil, apierr.Exhausted(
			"subjects: %q has %d of this tenant's endpoints listening for broadcasts, which is the limit: "+
				"remove the subject from one of them",
			subject, maxBroadcastEndpoints)
	}
	dataKey, err := r.DataKey(ctx, tenant)
	if err != nil {
		return nil, err
	}
	plain, err := proto.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("encode endpoint: %w", err)
	}
	key := endpointKey(tenant, endpoint.Spec.GetId())
	sealed, before := dataKey.Seal(seal.Purpose(key), plain), r.EndpointByUID(endpoint.UID)
	if alias := endpoint.Spec.GetAlias(); alias == "" || before != nil && before.Spec.GetAlias() == alias {
		return endpoint, r.awaitWrite(ctx)(r.table.Put(ctx, key, sealed, revision))
	}
	return endpoint, r.putWithAlias(ctx, aliasWrite{
		key: key, value: sealed, revision: revision, siblings: rowKey(endpointRow, tenant.String(), "*"),
		check: func() error { return r.checkEndpointAlias(endpoint) },
	})
}

package registry

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// maxListeners is how many of one tenant's endpoints may hear broadcasts about one subject.
const maxListeners = 100

// ErrUnchanged leaves the endpoint as it is, when the change that UpdateEndpoint is given returns it.
var ErrUnchanged = errors.New("nothing to change")

// An Endpoint is one version of an endpoint. A change makes another, so comparing pointers tells whether there was one.
type Endpoint struct {
	// Spec holds the secrets in the clear.
	Spec        *pb.Endpoint
	UID, Tenant id.UID
	Profile     *profile.Profile
	Policy      delivery.Policy

	stored   *storedpb.Endpoint
	revision uint64
	filter   func() (*Filter, error) // Nil without one. Compiled at first use.
}

// Held reports whether its deliveries must wait.
func (e *Endpoint) Held() bool { return e.Spec.GetState() != pb.EndpointState_ENDPOINT_STATE_ACTIVE }

// Secrets are those that sign at a time, the newest first.
func (e *Endpoint) Secrets(now time.Time) []secret.Text {
	if e.Spec.GetSecret() == "" {
		return nil
	}
	secrets := []secret.Text{secret.Text(e.Spec.GetSecret())}
	if previous := e.stored.GetPreviousSecret(); previous != "" && now.UnixNano() < e.stored.GetPreviousUntil() {
		secrets = append(secrets, secret.Text(previous))
	}
	return secrets
}

// Stored is the endpoint as it is stored.
func (e *Endpoint) Stored() *storedpb.Endpoint { return e.stored }

func (e *Endpoint) receivesBroadcasts() bool {
	return e.Profile.ReceivesBroadcasts || e.Spec.GetBroadcasts()
}

func endpointKey(tenant id.UID, endpointID string) string {
	return rowKey(endpointRow, tenant.String(), broker.Digest(endpointID))
}

func (r *Registry) takeEndpoint(tenant id.UID, row kv.Entry) error {
	s := r.space(tenant)
	if s == nil || r.config.WithoutEndpoints {
		return nil
	}
	if s.key == nil {
		s.early = append(s.early, row)
		return nil
	}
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
		return err
	}
	endpoint, err := r.endpoint(tenant, value, row.Revision)
	if err != nil {
		return err
	}
	r.endpoints.remove(r.endpoints.byRow[row.Key])
	r.endpoints.add(row.Key, endpoint)
	return nil
}

func (r *Registry) endpoint(tenant id.UID, value *storedpb.Endpoint, revision uint64) (*Endpoint, error) {
	spec := value.GetEndpoint()
	e := &Endpoint{
		Spec: spec, UID: id.UID(value.GetUid()), Tenant: tenant, Profile: r.Profile(spec.GetProfile()),
		stored: value, revision: revision,
	}
	if e.Profile == nil {
		return nil, apierr.Invalid("profile", "there is no profile number %d", spec.GetProfile())
	}
	e.Policy = e.Profile.Policy.With(spec.GetPolicy())
	if spec.GetFilter() != "" {
		e.filter = sync.OnceValues(func() (*Filter, error) { return r.CompileFilter(spec.GetFilter()) })
	}
	return e, nil
}

// Endpoint finds one of a tenant's endpoints by its id, or is nil.
func (r *Registry) Endpoint(tenant id.UID, endpointID string) *Endpoint {
	row := endpointKey(tenant, endpointID)
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.endpoints.byRow[row]
}

// EndpointByUID is nil once the endpoint has been deleted.
func (r *Registry) EndpointByUID(uid id.UID) *Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.endpoints.byUID[uid]
}

// An EndpointPage asks for endpoints in the order of their tenant's id and their own.
type EndpointPage struct {
	TenantID       string // AllTenants for all.
	NeedsAttention bool
	// AfterTenant and AfterID are those of the last endpoint of the page before.
	AfterTenant, AfterID string
	Size                 int
}

// Endpoints is a page of endpoints.
func (r *Registry) Endpoints(page EndpointPage) []*Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.endpoints.page(page)
}

// CreateEndpoint stores a new endpoint.
func (r *Registry) CreateEndpoint(ctx context.Context, tenant id.UID, spec *pb.Endpoint) (created *Endpoint, err error) {
	value := &storedpb.Endpoint{Endpoint: spec, Uid: uint64(id.NewUID())}
	key := endpointKey(tenant, spec.GetId())
	var revision uint64 // Most ids have never been used, so it is not looked up until that turns out wrong.
	err = r.retrying(ctx, func() error {
		if r.Endpoint(tenant, spec.GetId()) != nil {
			return apierr.Exists("id", "there is an endpoint %q already", spec.GetId())
		}
		created, err = r.putEndpoint(ctx, tenant, value, revision)
		if errors.Is(err, broker.ErrConflict) {
			row, getErr := r.table.Get(ctx, key)
			if getErr = r.written(ctx)(row.Revision, getErr); getErr != nil {
				return getErr
			}
			revision = row.Revision
		}
		return err
	})
	return created, err
}

// UpdateEndpoint stores what change makes of a copy of the endpoint. change may be called more than once.
func (r *Registry) UpdateEndpoint(ctx context.Context, tenant id.UID, endpointID string, change func(*storedpb.Endpoint) error) (updated *Endpoint, err error) {
	err = r.retrying(ctx, func() error {
		if updated = r.Endpoint(tenant, endpointID); updated == nil {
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

// DeleteEndpoint removes an endpoint, and gives it as it was.
func (r *Registry) DeleteEndpoint(ctx context.Context, tenant id.UID, endpointID string) (deleted *Endpoint, err error) {
	err = r.retrying(ctx, func() error {
		if deleted = r.Endpoint(tenant, endpointID); deleted == nil {
			return apierr.NotFound("endpoint", endpointID)
		}
		return r.written(ctx)(r.table.Delete(ctx, endpointKey(tenant, endpointID), deleted.revision))
	})
	return deleted, err
}

func (r *Registry) putEndpoint(ctx context.Context, tenant id.UID, value *storedpb.Endpoint, revision uint64) (*Endpoint, error) {
	endpoint, err := r.endpoint(tenant, value, 0)
	if err != nil {
		return nil, err
	}
	r.mu.RLock()
	crowded, full := r.endpoints.crowdedSubject(endpoint)
	r.mu.RUnlock()
	if full {
		return nil, apierr.Exhausted("subjects: %q has %d of this tenant's endpoints listening for broadcasts, which is the limit", crowded, maxListeners)
	}
	dataKey, err := r.DataKey(ctx, tenant)
	if err != nil {
		return nil, err
	}
	plain, err := proto.Marshal(value)
	if err != nil {
		return nil, err
	}
	key := endpointKey(tenant, endpoint.Spec.GetId())
	return endpoint, r.written(ctx)(r.table.Put(ctx, key, dataKey.Seal(seal.Purpose(key), plain), revision))
}

package registry_test

import (
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/registry/registrytest"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestEndpointWithAnUnknownProfileIsMatchedButHeld(t *testing.T) {
	t.Parallel()
	r, b := registrytest.Open(t)
	tenant := registrytest.Tenant(t, r, "acme").UID
	dataKey, err := r.DataKey(t.Context(), tenant)
	require.NoError(t, err)
	const uid = 7
	store := func(profile pb.Profile) {
		plain, err := proto.Marshal(&storedpb.Endpoint{Uid: uid, Endpoint: &pb.Endpoint{
			TenantId: "acme", Id: "newer", EventTypes: []string{"*"}, Profile: profile,
			State: pb.EndpointState_ENDPOINT_STATE_ACTIVE,
		}})
		require.NoError(t, err)
		key := "endpoint." + tenant.String() + "." + broker.Digest("newer")
		revision, err := kv.Registry(b).Put(t.Context(), key, dataKey.Seal(seal.Purpose(key), plain), kv.AnyRevision)
		require.NoError(t, err)
		require.NoError(t, r.WaitForRevision(t.Context(), revision))
	}

	store(99)
	require.True(t, r.EndpointOfDelivery(tenant, uid).Inactive())
	require.Len(t, r.Match(tenant, registry.Match{Type: "a"}), 1)
	require.Nil(t, r.EndpointOfDelivery(tenant, uid+1), "any other endpoint has been deleted")
	require.Len(t, r.UnreadableEndpoints(), 1)
	require.Regexp(t, "^acme/newer .*no profile number 99", r.UnreadableEndpoints()[0])

	store(pb.Profile_PROFILE_STANDARD)
	require.False(t, r.EndpointOfDelivery(tenant, uid).Inactive())
	require.Empty(t, r.UnreadableEndpoints())
}

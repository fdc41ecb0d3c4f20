package ingest

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestNewEndpointGetsDefaults(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	created := f.addEndpoint("")
	require.NotEmpty(t, created.GetId())
	require.NotEmpty(t, created.GetSecret())
	require.Equal(t, pb.Profile_PROFILE_STANDARD, created.GetProfile())
	require.Equal(t, []string{"*"}, created.GetEventTypes())
	require.Equal(t, []string{"a", "b"}, f.addEndpoint("repeats", "a", "b", "a").GetEventTypes())
}

func TestInvalidEndpointIsNotStored(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for field, endpoint := range map[string]*pb.Endpoint{
		"id":          {Id: "..", Url: hookURL},
		"url":         {Url: "ftp://receiver.example"},
		"profile":     {Url: hookURL, Profile: 99},
		"state":       {Url: hookURL, State: pb.EndpointState_ENDPOINT_STATE_PAUSED},
		"event_types": {Url: hookURL, EventTypes: []string{" padded"}},
		"filter":      {Url: hookURL, Filter: "1 +"},
		"description": {Url: hookURL, Description: "a\x00b"},
	} {
		endpoint.Policy = oneAttempt()
		_, err := f.CreateEndpoint(f.admin, &pb.CreateEndpointRequest{TenantId: tenantID, Endpoint: endpoint})
		requireStatus(t, err, codes.InvalidArgument, field+":")
	}
	page, err := f.ListEndpoints(f.admin, &pb.ListEndpointsRequest{TenantId: tenantID})
	require.NoError(t, err)
	require.Empty(t, page.GetEndpoints())
}

func TestOnlyRealChangesAreRecorded(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	created := f.addEndpoint("main")
	for _, changes := range []*pb.Endpoint{created, {Description: "two\nlines"}, {Description: "two\nlines"}} {
		updated, err := f.UpdateEndpoint(f.admin, &pb.UpdateEndpointRequest{
			TenantId: tenantID, Id: "main", Endpoint: changes,
		})
		require.NoError(t, err)
		require.Equal(t, created.GetSecret(), updated.GetSecret())
	}
	log, err := f.ListChanges(f.admin, &pb.ListChangesRequest{TenantId: tenantID})
	require.NoError(t, err)
	var got []string
	for _, change := range log.GetChanges() {
		got = append(got, change.GetAction()+":"+strings.Join(change.GetFields(), ","))
	}
	require.Equal(t, []string{"endpoint.created:", "endpoint.updated:description"}, got)
}

func TestOnlyTheAdminEnablesBroadcasts(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.addEndpoint("main")
	request := &pb.UpdateEndpointRequest{TenantId: tenantID, Id: "main", Endpoint: &pb.Endpoint{Broadcasts: true}}
	_, err := f.UpdateEndpoint(withKey(t, f.addKey(pb.Scope_SCOPE_MANAGE).GetSecret()), request)
	requireStatus(t, err, codes.PermissionDenied, "broadcasts")
	updated, err := f.UpdateEndpoint(f.admin, request)
	require.NoError(t, err)
	require.True(t, updated.GetBroadcasts())
}

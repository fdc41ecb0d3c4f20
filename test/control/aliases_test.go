package control

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func maskOf(paths ...string) *fieldmaskpb.FieldMask { return &fieldmaskpb.FieldMask{Paths: paths} }

// requireOneWinner makes concurrent attempts to take one alias, and requires that exactly one succeeds.
func requireOneWinner(t *testing.T, take func(n int) error) {
	t.Helper()
	results := make([]codes.Code, 8)
	var calls sync.WaitGroup
	for n := range results {
		calls.Go(func() { results[n] = status.Code(take(n)) })
	}
	calls.Wait()
	require.ElementsMatch(t, append(slices.Repeat([]codes.Code{codes.AlreadyExists}, 7), codes.OK), results)
}

func testTenantAliases(t *testing.T, sys *harness.System) {
	first, second := sys.Tenant(t), sys.Tenant(t)
	alias := "alias-of-" + first.ID
	setAlias := func(tenant *harness.Tenant, alias string) error {
		_, err := sys.Admin.UpdateTenant(t.Context(),
			&pb.UpdateTenantRequest{TenantId: tenant.ID, Tenant: &pb.Tenant{Alias: alias}, UpdateMask: maskOf("alias")})
		return err
	}
	require.NoError(t, setAlias(first, alias))
	found, err := first.API.LookupTenant(t.Context(), &pb.LookupTenantRequest{Name: alias})
	require.NoError(t, err)
	require.Equal(t, first.ID, found.GetId())
	_, err = second.API.LookupTenant(t.Context(), &pb.LookupTenantRequest{Name: alias})
	harness.RequireCode(t, err, codes.NotFound)

	harness.RequireCode(t, setAlias(second, alias), codes.AlreadyExists, "alias")
	harness.RequireCode(t, setAlias(second, first.ID), codes.AlreadyExists, "alias")
	harness.RequireCode(t, setAlias(second, "-"), codes.InvalidArgument, "reserved")
	harness.RequireCode(t, setAlias(second, "_operator"), codes.InvalidArgument, "reserved")
	_, err = sys.Admin.CreateTenant(t.Context(), &pb.CreateTenantRequest{Tenant: &pb.Tenant{Id: alias}})
	harness.RequireCode(t, err, codes.AlreadyExists, "alias")

	require.NoError(t, setAlias(first, ""))
	require.NoError(t, setAlias(second, alias))
	_, err = sys.Admin.DeleteTenant(t.Context(), &pb.DeleteTenantRequest{TenantId: second.ID})
	require.NoError(t, err)
	requireOneWinner(t, func(n int) error {
		_, err := sys.Admin.CreateTenant(t.Context(),
			&pb.CreateTenantRequest{Tenant: &pb.Tenant{Id: fmt.Sprint(first.ID, n), Alias: alias}})
		return err
	})
}

func testEndpointAliases(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	create := func(id, alias string) error {
		_, err := tenant.API.CreateEndpoint(t.Context(),
			&pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: &pb.Endpoint{Id: id, Alias: alias, Url: url}})
		return err
	}
	requireOneWinner(t, func(n int) error { return create(fmt.Sprint(n), "crm") })
	found, err := tenant.API.GetEndpoint(t.Context(),
		&pb.GetEndpointRequest{TenantId: tenant.ID, Id: "crm", ByAlias: true})
	require.NoError(t, err)
	harness.RequireCode(t, create("crm", ""), codes.AlreadyExists, "alias")
	harness.RequireCode(t, create("other", found.GetId()), codes.AlreadyExists, "alias")
	sys.Tenant(t).Endpoint(&pb.Endpoint{Url: url, Alias: "crm"})

	_, err = tenant.API.DeleteEndpoint(t.Context(), &pb.DeleteEndpointRequest{TenantId: tenant.ID, Id: found.GetId()})
	require.NoError(t, err)
	require.NoError(t, create(found.GetId(), "crm"))
}

func testMetadataSurvivesOldClients(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	metadata := map[string]string{"plan": "pro", "note": "two\nlines"}
	update := func(changes *pb.Tenant, paths ...string) (*pb.Tenant, error) {
		return sys.Admin.UpdateTenant(t.Context(),
			&pb.UpdateTenantRequest{TenantId: tenant.ID, Tenant: changes, UpdateMask: maskOf(paths...)})
	}
	_, err := update(&pb.Tenant{Metadata: metadata})
	require.NoError(t, err)
	updated, err := update(&pb.Tenant{Name: "Acme"}, "*")
	require.NoError(t, err)
	require.Equal(t, metadata, updated.GetMetadata())
	updated, err = update(&pb.Tenant{}, "*", "metadata")
	require.NoError(t, err)
	require.Empty(t, updated.GetMetadata())
	_, err = update(&pb.Tenant{Metadata: map[string]string{"big": string(make([]byte, 4094))}})
	harness.RequireCode(t, err, codes.InvalidArgument, "4 KiB")

	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: url, Alias: "a", Metadata: metadata})
	endpoint, err := tenant.API.UpdateEndpoint(t.Context(),
		&pb.UpdateEndpointRequest{TenantId: tenant.ID, Id: "crm", Endpoint: &pb.Endpoint{Url: url}, UpdateMask: maskOf("*")})
	require.NoError(t, err)
	require.Equal(t, metadata, endpoint.GetMetadata())
	require.Equal(t, "a", endpoint.GetAlias())

	for _, entry := range []*pb.EventType{{Archived: true}, {Description: "From an old client"}} {
		saved, err := sys.Admin.PutEventType(t.Context(), &pb.PutEventTypeRequest{Name: tenant.ID, EventType: entry})
		require.NoError(t, err)
		require.True(t, saved.GetArchived())
	}
	_, err = sys.Admin.DeleteEventType(t.Context(), &pb.DeleteEventTypeRequest{Name: tenant.ID})
	require.NoError(t, err)
}

func testListsInBothDirections(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	ids := tenant.SendMany(harness.EventType, 4)
	request := &pb.ListDeliveriesRequest{
		TenantId: tenant.ID, StartAfter: ids[0], OldestFirst: true, Consistent: true, PageSize: 2,
	}
	var got []string
	for more := true; more; more = request.GetPageToken() != "" {
		page, err := tenant.API.ListDeliveries(t.Context(), request)
		require.NoError(t, err)
		for _, d := range page.GetDeliveries() {
			got = append(got, d.GetId())
		}
		request.PageToken = page.GetNextPageToken()
	}
	require.Equal(t, ids[1:], got)
	_, err := tenant.API.ListEvents(t.Context(), &pb.ListEventsRequest{TenantId: tenant.ID, StartAfter: ids[0]})
	harness.RequireCode(t, err, codes.InvalidArgument, "start_after", "evt_")
}

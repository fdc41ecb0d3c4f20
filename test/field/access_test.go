package field

import (
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// hooksKeyCannotMoveCredentials publishes nothing, so none of its URLs is dialled.
func hooksKeyCannotMoveCredentials(t *testing.T, sys *harness.System) {
	const home = "https://a.test/in"
	tenant := sys.Tenant(t)
	hooks := sys.Client(harness.Bearer(tenant.Key(pb.Scope_SCOPE_HOOKS).GetSecret()))
	move := func(client *harness.Client, id, to string) error {
		_, err := client.SetNotifyEndpoint(t.Context(), &pb.SetNotifyEndpointRequest{Endpoint: id, Url: to})
		return err
	}
	for _, endpoint := range []*pb.Endpoint{
		{Id: "bearer", Auth: bearer("token")},
		{Id: "oauth2", Auth: oauth2("https://token.test")},
		{Id: "header", Headers: map[string]string{"X-Api-Key": "k"}},
		{Id: "certificate", ClientCertificate: pairOf(sys.CA.Issue(t))},
	} {
		endpoint.Url, endpoint.Profile = home, pb.Profile_PROFILE_CROSSREF
		id := tenant.Endpoint(endpoint).GetId()
		for _, to := range []string{"https://b.test/in", "https://a.test:444/in", "http://a.test:443/in"} {
			harness.RequireCode(t, move(hooks, id, to), codes.PermissionDenied, "manage")
		}
		require.NoError(t, move(hooks, id, "https://A.test:443/elsewhere"))
		require.NoError(t, move(tenant.API, id, "https://b.test/in"))
	}

	require.NoError(t, move(hooks, "own", "https://user:hunter2@a.test/in"))
	harness.RequireCode(t, move(hooks, "own", "https://user:********@b.test/in"), codes.InvalidArgument, "mask")
	require.NoError(t, move(hooks, "own", "https://b.test/in"), "the password is not carried over")
}

func onlyTheAdminWidensBroadcasts(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	_, err := sys.Admin.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: &pb.Endpoint{
		Id: "e", Url: harness.NewReceiver(t).URL, Broadcasts: true, Subjects: []string{"a", "b"},
		EventTypes: []string{"order.*"}, Filter: "body.public",
	}})
	require.NoError(t, err)
	update := func(client *harness.Client, field string, e *pb.Endpoint) error {
		_, err := client.UpdateEndpoint(t.Context(), &pb.UpdateEndpointRequest{
			TenantId: tenant.ID, Id: "e", Endpoint: e, UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{field}},
		})
		return err
	}
	narrower := &pb.Endpoint{Subjects: []string{"b"}, EventTypes: []string{"order.paid"}, Description: "new"}
	for _, field := range []string{"subjects", "event_types", "description"} {
		require.NoError(t, update(tenant.API, field, narrower))
	}
	wider := &pb.Endpoint{Subjects: []string{"b", "c"}}
	for _, field := range []string{"subjects", "event_types", "filter"} {
		harness.RequireCode(t, update(tenant.API, field, wider), codes.PermissionDenied, field, "admin")
		require.NoError(t, update(sys.Admin, field, wider))
	}
}

// signIn starts a console session for the tenant, and returns the value of a Cookie header for it.
func signIn(t *testing.T, sys *harness.System, tenant *harness.Tenant) string {
	link, err := tenant.API.CreateConsoleLink(t.Context(), &pb.CreateConsoleLinkRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	_, token, _ := strings.Cut(link.GetUrl(), "token=")
	session, err := sys.Client(harness.Bearer(token)).CreateSession(t.Context(), &pb.CreateSessionRequest{})
	require.NoError(t, err)
	return "ringback_session=" + session.GetToken()
}

func TestSigningOutRevokesTheSessionOnEveryReplica(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Replicas(harness.Ingest, 2))
	tenant, browser := sys.Tenant(t), sys.Client("")
	cookie, otherCookie := signIn(t, sys, tenant), signIn(t, sys, tenant)
	page := browser.REST(t, "GET", "/console/endpoints", "", "Cookie", cookie)
	formToken := regexp.MustCompile(`name="form_token" value="([^"]+)"`).FindSubmatch(page.Body)
	require.NotNil(t, formToken, "%s", page.Body)
	browser.REST(t, "POST", "/console/sign-out", "form_token="+url.QueryEscape(string(formToken[1])),
		"Cookie", cookie, "Content-Type", formType)

	_, token, _ := strings.Cut(cookie, "=")
	copied := sys.Client(harness.Bearer(token))
	requireRevoked := func() {
		for _, replica := range sys.Processes(harness.Ingest) {
			_, err := copied.At(t, replica).GetCaller(t.Context(), &pb.GetCallerRequest{})
			harness.RequireCode(t, err, codes.Unauthenticated, "signed out")
		}
		_, err := copied.ListDeliveries(t.Context(), &pb.ListDeliveriesRequest{TenantId: tenant.ID})
		harness.RequireCode(t, err, codes.Unauthenticated, "signed out")
	}
	requireRevoked()
	require.Equal(t, 401, browser.REST(t, "GET", "/console/endpoints", "", "Cookie", cookie).Status)
	require.Equal(t, 200, browser.REST(t, "GET", "/console/endpoints", "", "Cookie", otherCookie).Status)
	sys.Process(harness.Ingest).Restart(t)
	requireRevoked()
}

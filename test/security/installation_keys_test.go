package security

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/reflect/protoreflect"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func installationKey(t *testing.T, sys *harness.System, scope pb.Scope) *pb.Key {
	t.Helper()
	key := &pb.Key{}
	sys.Admin.REST(t, "POST", "/v1/tenants/-/keys", `{"scopes": ["`+scope.String()+`"]}`).Decode(t, key)
	require.Equal(t, "-", key.GetTenantId())
	return key
}

// installationClients returns a client with an installation-wide key for each scope, by the scope's name.
func installationClients(t *testing.T, sys *harness.System) map[string]*harness.Client {
	all := map[string]*harness.Client{}
	for name, scope := range map[string]pb.Scope{
		"publish": publish, "read": read, "manage": manage, "admin": pb.Scope_SCOPE_ADMIN,
	} {
		all[name] = clientOf(sys, installationKey(t, sys, scope))
	}
	return all
}

// requireInstallationKeysFollow checks that an RPC admits an installation-wide key if it admits the tenant's key with
// the same scope, or the admin key for the scope admin. allowed holds the RPC's entry in rules.
func requireInstallationKeysFollow(
	t *testing.T, sys *harness.System, clients map[string]*harness.Client, method protoreflect.MethodDescriptor,
	allowed []string, tenantID string, n int,
) {
	needsOwnTenant := slices.Contains(allowed, "hooks") && !slices.Contains(allowed, "admin")
	if method.Name() == "DeleteTenant" {
		tenantID = sys.Tenant(t).ID
	}
	for scope, client := range clients {
		require.Equal(t, slices.Contains(allowed, scope) && !needsOwnTenant, isAdmitted(t, client, method, tenantID, n),
			"%s with an installation-wide %s key", method.Name(), scope)
		if scope != "admin" && method.Input().Fields().ByName("tenant_id") != nil {
			for _, reserved := range []string{"-", "_operator"} {
				require.False(t, isAdmitted(t, client, method, reserved, n), "%s for %s with %s", method.Name(), reserved, scope)
			}
		}
	}
}

func testInstallationKeys(t *testing.T, sys *harness.System) {
	clients, receiver := installationClients(t, sys), harness.NewReceiver(t)
	send := func(scope, tenantID string) error {
		_, err := clients[scope].Publish(t.Context(), &pb.PublishRequest{
			TenantId: tenantID, Event: &pb.Event{Type: "a", Body: []byte(`"private"`), Subjects: []string{"wide"}},
		})
		return err
	}
	first, second := sys.Tenant(t), sys.Tenant(t)
	for _, tenant := range []*harness.Tenant{first, second} {
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Profile: pb.Profile_PROFILE_CROSSREF, RetrievalAuth: true})
		require.NoError(t, send("publish", tenant.ID))
		tenant.AwaitCount(harness.Delivered, 1)
	}
	harness.RequireCode(t, send("publish", "no-such-tenant"), codes.NotFound)
	harness.RequireCode(t, send("publish", "-"), codes.PermissionDenied, `the scope "admin"`)
	require.NoError(t, send("admin", "-"))
	require.NoError(t, send("admin", sys.NamedTenant(t, "_operator").ID))

	path := retrievePath(sys, receiver.Requests()[0])
	require.Equal(t, http.StatusForbidden, clients["publish"].REST(t, "GET", path, "").Status)
	require.Equal(t, `"private"`, string(clients["read"].REST(t, "GET", path, "").Body))

	_, err := clients["manage"].CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{
		TenantId: first.ID, Endpoint: &pb.Endpoint{Url: receiver.URL, Subjects: []string{"wide"}, Broadcasts: true},
	})
	harness.RequireCode(t, err, codes.PermissionDenied, "broadcasts")

	// A console link that such a key creates is for one tenant.
	cookie, _ := visitor(t, sys, first, installationKey(t, sys, manage), false)
	require.Equal(t, http.StatusForbidden,
		sys.Client("").REST(t, "GET", "/console/endpoints?tenant="+second.ID, "", "Cookie", cookie).Status)

	for path, body := range map[string]string{
		first.Path + "/keys": `{"scopes": ["admin"]}`, "/v1/tenants/-/keys": `{"scopes": ["hooks"]}`,
	} {
		response := sys.Admin.REST(t, "POST", path, body)
		require.Equal(t, http.StatusBadRequest, response.Status)
		require.Contains(t, string(response.Body), "key cannot have")
	}
}

func testPersonalAdminKey(t *testing.T, sys *harness.System) {
	key, other := installationKey(t, sys, pb.Scope_SCOPE_ADMIN), installationKey(t, sys, pb.Scope_SCOPE_ADMIN)
	signIn := sys.Client("").REST(t, "POST", "/console/sign-in", url.Values{"key": {key.GetSecret()}}.Encode(),
		"Content-Type", "application/x-www-form-urlencoded")
	cookie, _, _ := strings.Cut(signIn.Header.Get("Set-Cookie"), ";")
	_, token, _ := strings.Cut(cookie, "=")
	clients := []*harness.Client{sys.Client(harness.Bearer(key.GetSecret())), sys.Client(harness.Bearer(token))}

	for _, client := range clients {
		tenant := sys.Tenant(t)
		require.Equal(t, http.StatusOK, client.REST(t, "PATCH", tenant.Path, `{"name": "Renamed"}`).Status)
		log, err := sys.Admin.ListChanges(t.Context(), &pb.ListChangesRequest{TenantId: tenant.ID})
		require.NoError(t, err)
		require.Equal(t, "key:"+key.GetId(), log.GetChanges()[len(log.GetChanges())-1].GetActor())
	}

	listed := string(sys.Admin.REST(t, "GET", "/v1/tenants/-/keys", "").Body)
	require.Contains(t, listed, key.GetId())
	require.NotContains(t, listed, key.GetSecret())
	require.Equal(t, http.StatusNotFound, sys.Admin.REST(t, "DELETE", sys.Tenant(t).Path+"/keys/"+key.GetId(), "").Status)
	require.Equal(t, http.StatusOK, clientOf(sys, other).REST(t, "DELETE", "/v1/tenants/-/keys/"+key.GetId(), "").Status)
	for _, client := range clients {
		require.True(t, isRejected(client.REST(t, "GET", "/v1/tenants", "")))
	}
	require.Equal(t, http.StatusOK, clientOf(sys, other).REST(t, "GET", "/v1/tenants", "").Status)
}

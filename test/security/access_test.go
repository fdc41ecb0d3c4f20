package security

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/dynamicpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// rules lists, for every RPC, the callers that are authorized. It is written from the API's documentation,
// independently of the product's own table.
func rules() map[string]string {
	const (
		admin    = "admin"
		managers = "admin manage session"
		readers  = "admin manage session read viewer"
	)
	all := map[string]string{}
	for who, rpcs := range map[string]string{
		admin: "CreateTenant GetTenant ListTenants UpdateTenant DeleteTenant CreateKey ListKeys DeleteKey " +
			"DeleteResponse PutEventType DeleteEventType ListChanges DeletePayload GetStatus ListTenantStats CreateBackup",
		"admin publish": "Publish PublishBatch UploadPayload",
		managers: "ResendEvent TestTransform " +
			"RetryDelivery CancelDelivery ReplayDeliveries CreateEndpoint UpdateEndpoint " +
			"DeleteEndpoint PauseEndpoint ResumeEndpoint RotateSecret TestEndpoint RecoverDeliveries CancelUnsubscribed",
		readers: "GetReplay GetEndpoint ListEndpoints ListDeliveries GetDelivery ListAttempts GetEvent GetPayload " +
			"GetEndpointStats GetTenantStats WatchAttempts ListEvents ExplainEvent PreviewRequest ListEndpointAttempts " +
			"GetEndpointCounts GetRecovery",
		managers + " poll": "PollDeliveries AckDeliveries",
		"admin manage":     "CreateConsoleLink",
		"session viewer":   "DeleteSession",
		"admin link":       "CreateSession",
		// These RPCs name no tenant, so another tenant's key is admitted too, and acts on its own tenant.
		readers + " other":                    "GetEventType ListEventTypes",
		readers + " other publish hooks poll": "GetCaller LookupTenant",
		managers + " other":                   "BeginRequest FinishRequest",
		"hooks manage other":                  "SetNotifyEndpoint CreateCallback FindCallbacks",
		"hooks manage other refresh":          "IssueToken",
		"access":                              "RegisterHook UnregisterHook",
		// The token in the request authorizes this RPC.
		readers + " other publish hooks poll link access refresh none wrong deleted": "RetrievePayload",
	} {
		for rpc := range strings.FieldsSeq(rpcs) {
			all[rpc] = who
		}
	}
	return all
}

// callers returns a client for every kind of credentials for a tenant.
func callers(t *testing.T, sys *harness.System, tenant *harness.Tenant) map[string]*harness.Client {
	deleted := tenant.Key(publish, manage)
	deleteKey(t, sys, tenant, deleted)
	all := map[string]*harness.Client{
		"admin": sys.Admin, "none": sys.Client(""), "wrong": sys.Client(harness.Bearer("rbk_wrong")),
		"deleted": clientOf(sys, deleted), "other": sys.Tenant(t).API,
	}
	for name, scope := range map[string]pb.Scope{
		"publish": publish, "read": read, "hooks": hooks, "manage": manage, "poll": pb.Scope_SCOPE_POLL,
	} {
		all[name] = clientOf(sys, tenant.Key(scope))
	}
	tokens, err := all["hooks"].IssueToken(t.Context(), &pb.IssueTokenRequest{})
	require.NoError(t, err)
	all["access"], all["refresh"] = sys.Client(harness.Bearer(tokens.GetAccessToken())),
		sys.Client(harness.Bearer(tokens.GetRefreshToken()))

	for name, readOnly := range map[string]bool{"session": false, "viewer": true} {
		link, err := tenant.API.CreateConsoleLink(t.Context(),
			&pb.CreateConsoleLinkRequest{TenantId: tenant.ID, ReadOnly: readOnly})
		require.NoError(t, err)
		_, token, _ := strings.Cut(link.GetUrl(), "token=")
		all["link"] = sys.Client(harness.Bearer(token))
		session, err := all["link"].CreateSession(t.Context(), &pb.CreateSessionRequest{})
		require.NoError(t, err)
		all[name] = sys.Client(harness.Bearer(session.GetToken()))
	}
	return all
}

// callersOf returns the shared callers, or new ones for the RPC that would end their sessions.
func callersOf(
	t *testing.T, sys *harness.System, tenant *harness.Tenant, rpc string, shared map[string]*harness.Client,
) map[string]*harness.Client {
	if rpc == "DeleteSession" {
		return callers(t, sys, tenant)
	}
	return shared
}

// served returns the RPCs that a server offers, other than gRPC's health and reflection services.
func served(t *testing.T, conn grpc.ClientConnInterface) []protoreflect.MethodDescriptor {
	stream, err := reflection.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context())
	require.NoError(t, err)
	require.NoError(t, stream.Send(&reflection.ServerReflectionRequest{
		MessageRequest: &reflection.ServerReflectionRequest_ListServices{},
	}))
	reply, err := stream.Recv()
	require.NoError(t, err)
	var methods []protoreflect.MethodDescriptor
	for _, service := range reply.GetListServicesResponse().GetService() {
		if strings.HasPrefix(service.GetName(), "grpc.health.") ||
			strings.HasPrefix(service.GetName(), "grpc.reflection.") {
			continue
		}
		found, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(service.GetName()))
		require.NoError(t, err, service.GetName())
		list := found.(protoreflect.ServiceDescriptor).Methods()
		for i := range list.Len() {
			methods = append(methods, list.Get(i))
		}
	}
	return methods
}

// isAdmitted makes a call that contains only the tenant, and reports whether it was authorized. Each call is forwarded
// for a different client address, so that the limit on failed logins does not reject it first.
func isAdmitted(
	t *testing.T, client *harness.Client, method protoreflect.MethodDescriptor, tenantID string, n int,
) bool {
	request := dynamicpb.NewMessage(method.Input())
	if field := method.Input().Fields().ByName("tenant_id"); field != nil {
		request.Set(field, protoreflect.ValueOfString(tenantID))
	}
	conn := client.IngestConn
	if service := method.Parent().Name(); service == "QueryService" || service == "CallbackService" {
		conn = client.QueryConn
	}
	ctx := from(t, fmt.Sprint("192.0.2.", n))
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{
		ClientStreams: method.IsStreamingClient(), ServerStreams: method.IsStreamingServer(),
	},
		fmt.Sprintf("/%s/%s", method.Parent().FullName(), method.Name()))
	require.NoError(t, err)
	_, _ = stream.SendMsg(request), stream.CloseSend() // The server may already have rejected the call.
	if header, _ := stream.Header(); header != nil && method.Name() == "WatchAttempts" {
		return true
	}
	err = stream.RecvMsg(dynamicpb.NewMessage(method.Output()))
	code := status.Code(err)
	require.NotContains(t, []codes.Code{
		codes.Internal, codes.Unimplemented, codes.Unavailable, codes.ResourceExhausted,
	}, code, "%s: %v", method.Name(), err)
	return code != codes.Unauthenticated && code != codes.PermissionDenied
}

func testEveryRPC(t *testing.T, sys *harness.System) {
	tenant, rules := sys.Tenant(t), rules()
	all := callers(t, sys, tenant)
	wide := installationClients(t, sys)
	methods := map[string]protoreflect.MethodDescriptor{}
	for _, method := range append(served(t, sys.Admin.IngestConn), served(t, sys.Admin.QueryConn)...) {
		methods[string(method.Name())] = method
	}
	require.ElementsMatch(t, slices.Collect(maps.Keys(rules)), slices.Collect(maps.Keys(methods)),
		"every RPC has a rule here")

	n := 0
	for name, method := range methods {
		n++
		var admitted []string
		for who, client := range callersOf(t, sys, tenant, name, all) {
			tenantID := tenant.ID
			if who == "admin" && name == "DeleteTenant" {
				tenantID = sys.Tenant(t).ID
			}
			if isAdmitted(t, client, method, tenantID, n) {
				admitted = append(admitted, who)
			}
		}
		require.ElementsMatch(t, strings.Fields(rules[name]), admitted, name)
		requireInstallationKeysFollow(t, sys, wide, method, strings.Fields(rules[name]), tenant.ID, n)
		if method.Input().Fields().ByName("tenant_id") != nil {
			require.False(t, isAdmitted(t, tenant.API, method, "-", n), "%s: all tenants", name)
			require.False(t, isAdmitted(t, tenant.API, method, "no-such-tenant", n),
				"%s tells which tenants there are", name)
		}
	}
}

// isRejected reports whether a response denies access, including the 429 that follows repeated failed logins.
func isRejected(response harness.Response) bool {
	return response.Status == http.StatusUnauthorized || response.Status == http.StatusForbidden ||
		response.Status == http.StatusTooManyRequests && strings.Contains(string(response.Body), "failed logins")
}

func testEveryRESTRoute(t *testing.T, sys *harness.System) {
	tenant, rules := sys.Tenant(t), rules()
	all := callers(t, sys, tenant)
	var document struct {
		Paths map[string]map[string]struct{ OperationID string }
	}
	require.NoError(t, json.Unmarshal(all["none"].REST(t, "GET", "/openapi.json", "").Body, &document))

	routes := 0
	for pattern, methods := range document.Paths {
		for method, operation := range methods {
			routes++
			rpc := operation.OperationID[strings.LastIndex(operation.OperationID, "_")+1:]
			require.Contains(t, rules, rpc, "%s %s has no rule here", method, pattern)
			path := regexp.MustCompile(`\{\w+\}`).ReplaceAllString(strings.ReplaceAll(pattern, "{tenant_id}",
				tenant.ID), "x")
			for who, client := range callersOf(t, sys, tenant, rpc, all) {
				allowed := slices.Contains(strings.Fields(rules[rpc]), who)
				if allowed && (rpc == "DeleteTenant" || rpc == "WatchAttempts") {
					continue // One would delete the tenant, and the other never returns.
				}
				body := ""
				if method != "get" && method != "delete" {
					body = "{}"
				}
				response := client.REST(t, strings.ToUpper(method), path, body)
				require.Equal(t, allowed, !isRejected(response), "%s %s as %s: %d %s", method, path, who,
					response.Status, response.Body)
				require.Less(t, response.Status, 500, "%s %s: %s", method, path, response.Body)
			}
		}
	}
	require.Equal(t, len(rules)-9, routes, "all but the nine RPCs behind the Crossref, ORCID and Svix routes")
}

func testEveryOtherRoute(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	all := callers(t, sys, tenant)
	const crossref, form = "/notification-callback/exec/", "application/x-www-form-urlencoded"
	hook := "/0000-0002-1825-0097/webhook/" + url.PathEscape(receiver.URL)
	for _, route := range []struct{ rpc, method, path, body string }{
		{
			"SetNotifyEndpoint", "GET",
			crossref + "setNotifyEndpoint?endpoint=e&url=" + url.QueryEscape(receiver.URL), "",
		},
		{"CreateCallback", "POST", crossref + "createNotificationCallback", "notifyEndpoint=e"},
		{"FindCallbacks", "GET", crossref + "findNotificationCallbackAttempts?notifyEndpoints=e", ""},
		{"RegisterHook", "PUT", hook, ""},
		{"UnregisterHook", "DELETE", hook, ""},
	} {
		for who, client := range all {
			response := client.REST(t, route.method, route.path, route.body, "Content-Type", form)
			allowed := slices.Contains(strings.Fields(rules()[route.rpc]), who)
			require.Equal(t, allowed, response.Status < 300, "%s as %s: %d %s", route.rpc, who, response.Status,
				response.Body)
			require.Equal(t, allowed, !isRejected(response), "%s as %s: %d %s", route.rpc, who, response.Status,
				response.Body)
		}
	}
	for who, client := range all {
		response := client.REST(t, "POST", "/oauth/token", "grant_type=client_credentials&scope=/webhook",
			"Content-Type", form)
		require.Equal(t, who == "hooks" || who == "manage", response.Status == http.StatusOK, "a token as %s: %s", who,
			response.Body)
		require.Equal(t, http.StatusNotFound, client.REST(t, "GET", "/retrieve/guess", "").Status)
	}
}

// consoleRoutes reads the routes from the console's own table, so that new ones are tested too.
func consoleRoutes(t *testing.T) [][]string {
	source, err := os.ReadFile(filepath.Join(harness.Root(t), "services", "gateway", "console", "console.go"))
	require.NoError(t, err)
	routes := regexp.MustCompile(`"(GET|POST) (/[-/\w]*)(?:\{\$\})?"`).FindAllStringSubmatch(string(source), -1)
	require.Greater(t, len(routes), 20)
	return routes
}

// visitor logs in with a key, and returns the session cookie and the token that the session's forms carry.
func visitor(
	t *testing.T, sys *harness.System, tenant *harness.Tenant, key *pb.Key, readOnly bool,
) (cookie, formToken string) {
	link, err := clientOf(sys, key).CreateConsoleLink(t.Context(),
		&pb.CreateConsoleLinkRequest{TenantId: tenant.ID, ReadOnly: readOnly})
	require.NoError(t, err)
	cookie, _, _ = strings.Cut(sys.Client("").REST(t, "GET", strings.TrimPrefix(link.GetUrl(), sys.URL),
		"").Header.Get("Set-Cookie"), ";")
	page := sys.Client("").REST(t, "GET", "/console/endpoints", "", "Cookie", cookie)
	found := regexp.MustCompile(`name="form_token" value="(.+?)"`).FindSubmatch(page.Body)
	require.NotNil(t, found, "%s", page.Body)
	return cookie, string(found[1])
}

func testEveryConsoleRoute(t *testing.T, sys *harness.System) {
	tenant, other, receiver := sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Id: "main", Url: receiver.URL + "/private"})
	published := tenant.Publish(&pb.Event{Body: []byte(`"private"`), Reference: "private"})
	tenant.AwaitState(published.GetDeliveryIds()[0], harness.Delivered)
	visitors, deleted := map[string][2]string{"no session": {}}, tenant.Key(manage)
	for who, key := range map[string]*pb.Key{
		"other": other.Key(manage), "viewer": tenant.Key(manage), "deleted": deleted,
	} {
		own := tenant
		if who == "other" {
			own = other
		}
		cookie, formToken := visitor(t, sys, own, key, who == "viewer")
		visitors[who] = [2]string{cookie, formToken}
	}
	deleteKey(t, sys, tenant, deleted)
	changeLog := func() string { return string(sys.Admin.REST(t, "GET", tenant.Path+"/changes", "").Body) }
	before := changeLog()

	for _, route := range consoleRoutes(t) {
		for _, id := range []string{"main", published.GetId(), published.GetDeliveryIds()[0]} {
			for who, session := range visitors {
				query := url.Values{"tenant": {tenant.ID}, "id": {id}}.Encode()
				form := query + "&" + url.Values{"form_token": {session[1]}, "url": {receiver.URL}}.Encode()
				// The console accepts only a session, so the key that this client sends has no effect.
				response := tenant.API.REST(t, route[1], route[2]+"?"+query, form, "Cookie", session[0], "Content-Type",
					"application/x-www-form-urlencoded")
				require.Less(t, response.Status, 500, "%s as %s", route[0], who)
				require.NotContains(t, string(response.Body), endpoint.GetSecret(), "%s as %s", route[0], who)
				require.True(t, who == "viewer" || !strings.Contains(string(response.Body), "private"), "%s as %s",
					route[0], who)
			}
		}
	}
	require.Equal(t, before, changeLog())
	require.Len(t, tenant.Deliveries(nil), 1)
	require.Equal(t, 1, receiver.Count())
}

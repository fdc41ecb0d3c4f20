package profiles

import (
	"context"
	"encoding/xml"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// Broadcasts reach all tenants, so each test that broadcasts uses its own ORCID iDs.
const (
	anyRecord    = "0000-0002-1825-0097"
	recordWithX  = "0000-0002-1694-233X"
	sharedRecord = "0000-0001-5109-3700"
	quietRecord  = "0000-0001-2345-6789"
	busyRecord   = "0000-0003-1415-9269"
)

func TestORCID(t *testing.T) {
	t.Parallel()
	up(t).RunSubtests(t,
		tokenResponse, tokenErrors, tokenGrantsOnlyHooks, tokensAreRevokedWithTheirKey, oauth2Library, orcidByCurl,
		registerAndDelete, hookURLIsDecodedOnce, hookErrors, lowerCaseX, broadcast, defaultWindow,
		hooksOfOneRecordAreLimited,
	)
}

func hookPath(record, target string) string {
	return "/" + record + "/webhook/" + strings.ReplaceAll(url.QueryEscape(target), "+", "%20")
}

func askForToken(t *testing.T, sys *harness.System, key *pb.Key, more ...string) harness.Response {
	t.Helper()
	return post(t, sys.Client(""), "/oauth/token", form(append([]string{
		"grant_type", "client_credentials", "scope", "/webhook", "client_id", key.GetId(), "client_secret",
		key.GetSecret(),
	}, more...)...))
}

func tokenIn(t *testing.T, response harness.Response, name string) string {
	t.Helper()
	require.Equal(t, 200, response.Status, "%s", response.Body)
	return decode[map[string]any](t, response.Body)[name].(string)
}

// integrator returns a new tenant and a client that uses its access token.
func integrator(t *testing.T, sys *harness.System) (*harness.Tenant, *harness.Client) {
	t.Helper()
	tenant := sys.Tenant(t)
	return tenant,
		sys.Client(harness.Bearer(tokenIn(t, askForToken(t, sys, tenant.Key(pb.Scope_SCOPE_HOOKS)), "access_token")))
}

func publishChange(t *testing.T, sys *harness.System, record string) *pb.PublishResponse {
	t.Helper()
	response, err := sys.Admin.Publish(t.Context(), &pb.PublishRequest{TenantId: "-", Event: &pb.Event{
		Type: "record.updated", Subjects: []string{record}, Body: []byte(`{"private":true}`),
	}})
	require.NoError(t, err)
	return response
}

// disableCoalescing removes the coalescing window from a tenant's hooks, so that they are called at once.
func disableCoalescing(t *testing.T, sys *harness.System, tenant *harness.Tenant) {
	t.Helper()
	for _, hook := range endpoints(t, tenant) {
		update(t, sys, tenant, hook.GetId(), &pb.Endpoint{Policy: &pb.Policy{CoalesceWindow: durationpb.New(0)}},
			"policy.coalesce_window")
	}
}

func tokenResponse(t *testing.T, sys *harness.System) {
	key, receiver := sys.Tenant(t).Key(pb.Scope_SCOPE_HOOKS), harness.NewReceiver(t)
	inForm := askForToken(t, sys, key)
	asBasic := post(t, sys.Client(harness.Basic(key.GetId(), key.GetSecret())), "/oauth/token",
		form("grant_type", "client_credentials", "scope", "/webhook"))
	refreshed := post(t, sys.Client(""), "/oauth/token",
		form("grant_type", "refresh_token", "refresh_token", tokenIn(t, inForm, "refresh_token")))
	for i, response := range []harness.Response{inForm, asBasic, refreshed} {
		client := sys.Client(harness.Bearer(tokenIn(t, response, "access_token")))
		tokenBody := decode[map[string]any](t, response.Body)
		require.Equal(t, []string{"access_token", "expires_in", "refresh_token", "scope", "token_type"},
			keysOf(tokenBody))
		require.Equal(t, "bearer", tokenBody["token_type"])
		require.Equal(t, "/webhook", tokenBody["scope"])
		require.InEpsilon(t, (20 * 365 * day).Seconds(), tokenBody["expires_in"], 0.01)
		require.Equal(t, "no-store", response.Header.Get("Cache-Control"))
		require.Equal(t, "application/json;charset=UTF-8", response.Header.Get("Content-Type"))
		for _, record := range []string{anyRecord, "0000-0002-9079-593X"} {
			require.Equal(t, 201, client.REST(t, "PUT",
				hookPath(record, receiver.URL+"/"+strings.Repeat("a", i)), "").Status)
		}
	}
}

func requireOAuthError(t *testing.T, response harness.Response, status int, code string) {
	t.Helper()
	require.Equal(t, status, response.Status, "%s", response.Body)
	require.Equal(t, code, decode[map[string]string](t, response.Body)["error"])
}

func tokenErrors(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	key := tenant.Key(pb.Scope_SCOPE_HOOKS)
	requireOAuthError(t, askForToken(t, sys, key, "client_secret", "not it"), 401, "invalid_client")
	requireOAuthError(t, askForToken(t, sys, nil), 401, "invalid_client")
	requireOAuthError(t, askForToken(t, sys, key, "grant_type", "password"), 400, "unsupported_grant_type")
	requireOAuthError(t, askForToken(t, sys, key, "grant_type", ""), 400, "invalid_request")
	requireOAuthError(t, askForToken(t, sys, key, "scope", "/read-public"), 400, "invalid_scope")
	requireOAuthError(t, askForToken(t, sys, tenant.Key(pb.Scope_SCOPE_READ)), 400, "invalid_scope")
	access := tokenIn(t, askForToken(t, sys, key), "access_token")
	requireOAuthError(t, askForToken(t, sys, key, "grant_type", "refresh_token", "refresh_token", access), 400,
		"invalid_grant")
	requireOAuthError(t, askForToken(t, sys, nil, "grant_type", "refresh_token", "refresh_token", "unknown"), 400,
		"invalid_grant")
	require.Equal(t, 405, sys.Client("").REST(t, "GET", "/oauth/token", "").Status)
}

func tokenGrantsOnlyHooks(t *testing.T, sys *harness.System) {
	tenant, path := sys.Tenant(t), hookPath(anyRecord, harness.NewReceiver(t).URL)
	tokens := askForToken(t, sys, tenant.Key(pb.Scope_SCOPE_MANAGE))
	client := sys.Client(harness.Bearer(tokenIn(t, tokens, "access_token")))
	for _, other := range []string{
		tenant.Path + "/endpoints", "/v1/caller", execPath + findRoute + "?notifyEndpoints=e",
	} {
		require.Equal(t, 401, client.REST(t, "GET", other, "").Status, other)
	}
	requireOAuthError(t, sys.Client(harness.Bearer(tokenIn(t, tokens, "refresh_token"))).REST(t, "PUT", path, ""), 401,
		"invalid_token")
	requireOAuthError(t, tenant.API.REST(t, "PUT", path, ""), 401, "invalid_token")
}

func tokensAreRevokedWithTheirKey(t *testing.T, sys *harness.System) {
	const imported = "5b1e7c0a-92d4-4f6b-8a33-c0de5eed0001"
	tenant, path := sys.Tenant(t), hookPath(anyRecord, harness.NewReceiver(t).URL)
	key := &pb.Key{
		Id: "APP-0000000000000001", Secret: "the-secret-it-had", Scopes: []pb.Scope{pb.Scope_SCOPE_HOOKS},
		OrcidTokens: []string{imported},
	}
	_, err := sys.Admin.CreateKey(t.Context(), &pb.CreateKeyRequest{TenantId: tenant.ID, Key: key})
	require.NoError(t, err)
	issued := askForToken(t, sys, key)
	old, fresh := sys.Client(harness.Bearer(imported)), sys.Client(harness.Bearer(tokenIn(t, issued, "access_token")))
	require.Equal(t, 201, old.REST(t, "PUT", path, "").Status)
	require.Equal(t, 204, fresh.REST(t, "PUT", path, "").Status)

	_, err = sys.Admin.DeleteKey(t.Context(), &pb.DeleteKeyRequest{TenantId: tenant.ID, Id: key.GetId()})
	require.NoError(t, err)
	requireOAuthError(t, old.REST(t, "DELETE", path, ""), 401, "invalid_token")
	requireOAuthError(t, fresh.REST(t, "DELETE", path, ""), 401, "invalid_token")
	requireOAuthError(t, askForToken(t, sys, nil, "grant_type", "refresh_token", "refresh_token",
		tokenIn(t, issued, "refresh_token")), 400, "invalid_grant")
}

func oauth2Library(t *testing.T, sys *harness.System) {
	m, hook := newMember(t, sys), sys.URL+hookPath(anyRecord, harness.NewReceiver(t).URL)
	ctx := context.WithValue(t.Context(), oauth2.HTTPClient, harness.HTTPClient())
	call := func(client *http.Client, method string) int {
		request, err := http.NewRequestWithContext(ctx, method, hook, nil)
		require.NoError(t, err)
		response, err := client.Do(request)
		require.NoError(t, err)
		defer response.Body.Close()
		return response.StatusCode
	}
	for _, style := range []oauth2.AuthStyle{
		oauth2.AuthStyleAutoDetect, oauth2.AuthStyleInHeader, oauth2.AuthStyleInParams,
	} {
		config := clientcredentials.Config{
			ClientID: m.usr, ClientSecret: m.pwd, TokenURL: sys.URL + "/oauth/token", Scopes: []string{"/webhook"},
			AuthStyle: style,
		}
		require.Equal(t, 201, call(config.Client(ctx), "PUT"))

		token, err := config.Token(ctx)
		require.NoError(t, err)
		refresher := oauth2.Config{
			ClientID: m.usr, ClientSecret: m.pwd,
			Endpoint: oauth2.Endpoint{TokenURL: config.TokenURL, AuthStyle: style},
		}
		require.Equal(t, 204, call(refresher.Client(ctx, &oauth2.Token{RefreshToken: token.RefreshToken}), "DELETE"))
	}
}

func orcidByCurl(t *testing.T, sys *harness.System) {
	m, hook := newMember(t, sys), sys.URL+hookPath(anyRecord, harness.NewReceiver(t).URL+"/updated")
	tokenBody := curl(t, "-L", "-H", "Accept: application/json", "-u", m.usr+":"+m.pwd, "-d", "scope=/webhook", "-d",
		"grant_type=client_credentials", sys.URL+"/oauth/token")
	bearer := "Authorization: Bearer " + decode[map[string]any](t, []byte(tokenBody))["access_token"].(string)
	status := func(args ...string) string {
		return curl(t, append(args, "-H", bearer, "-w", "%{http_code} %{num_redirects}", "-L", hook)...)
	}
	require.Equal(t, "201 0", status("-X", "PUT", "-H", "Content-Length: 0"))
	require.Equal(t, "204 0", status("-X", "PUT"))
	require.Equal(t, "204 0", status("-X", "PUT", "-d", ""))
	require.Equal(t, "204 0", status("-X", "DELETE", "-H", "Content-Type: application/vnd.orcid+xml"))
}

func registerAndDelete(t *testing.T, sys *harness.System) {
	receiver := harness.NewReceiver(t)
	tenant, client := integrator(t, sys)
	_, other := integrator(t, sys)
	path := hookPath(anyRecord, receiver.URL+"/a")

	created := client.REST(t, "PUT", path, "", "Content-Type", "application/json")
	require.Equal(t, 201, created.Status)
	require.Equal(t, sys.URL+path, created.Header.Get("Location"))
	require.Equal(t, 204, client.REST(t, "PUT", path, "").Status)
	hooks := endpoints(t, tenant)
	require.Len(t, hooks, 1)
	require.Equal(t, orcid, hooks[0].GetProfile())
	require.Equal(t, []string{anyRecord}, hooks[0].GetSubjects())

	require.Equal(t, 404, other.REST(t, "DELETE", path, "").Status)
	require.Equal(t, 201, other.REST(t, "PUT", path, "").Status)
	require.Equal(t, 204, client.REST(t, "DELETE", path, "").Status)
	require.Equal(t, 404, client.REST(t, "DELETE", path, "").Status)
	require.Equal(t, 204, other.REST(t, "PUT", path, "").Status)
	require.Empty(t, endpoints(t, tenant))
	require.Equal(t, 201, client.REST(t, "PUT", path, "").Status)

	tenant.Endpoint(&pb.Endpoint{
		Id: "imported", Url: receiver.URL + "/b", Profile: orcid, Subjects: []string{anyRecord},
	})
	require.Equal(t, 204, client.REST(t, "PUT", hookPath(anyRecord, receiver.URL+"/b"), "").Status)
	require.Equal(t, 204, client.REST(t, "DELETE", hookPath(anyRecord, receiver.URL+"/b"), "").Status)

	tenant.AwaitState(sendTo(tenant, endpointOf(orcid, receiver.URL+"/later")), harness.Delivered)
	require.Len(t, tenant.Deliveries(nil), 1, "registering sends nothing")
	require.Equal(t, 1, receiver.Count())
}

func hookURLIsDecodedOnce(t *testing.T, sys *harness.System) {
	const record = "0000-0002-0000-0006"
	rawReceiver := newRawReceiver(t, nil)
	tenant, client := integrator(t, sys)
	path := "/" + record + "/webhook/http%3a%2F%2F" + rawReceiver.host +
		"%2Fa%2F..%2F%2Fb+c%252Fd%2F.%3Fq%3D1+2%26r=%2525"
	created := client.REST(t, "PUT", path, "")
	require.Equal(t, 201, created.Status, "%s", created.Body)
	require.Equal(t, sys.URL+path, created.Header.Get("Location"))

	disableCoalescing(t, sys, tenant)
	publishChange(t, sys, record)
	line, _, _ := strings.Cut(rawReceiver.next(t).raw, "\r\n")
	require.Equal(t, "POST /a/..//b+c%2Fd/.?q=1+2&r=%25 HTTP/1.1", line)
	require.Equal(t, 204, client.REST(t, "DELETE",
		hookPath(record, rawReceiver.url+"/a/..//b+c%2Fd/.?q=1+2&r=%25"), "").Status)
}

type orcidError struct {
	XMLName   xml.Name
	Status    int    `xml:"response-code"`
	Developer string `xml:"developer-message"`
	User      string `xml:"user-message"`
	Code      int    `xml:"error-code"`
	MoreInfo  string `xml:"more-info"`
}

func hookErrors(t *testing.T, sys *harness.System) {
	tenant, client := integrator(t, sys)
	good := harness.NewReceiver(t).URL
	for _, c := range []struct {
		method, path string
		status, code int
	}{
		{"PUT", hookPath(anyRecord, "not a <URL> & more"), 400, 9012},
		{"PUT", hookPath(anyRecord, "ftp://receiver.test/"), 400, 9012},
		{"PUT", hookPath(anyRecord, good+"/"+strings.Repeat("a", 8<<10)), 400, 9012},
		{"PUT", hookPath(anyRecord, sys.URL), 400, 9012},
		{"PUT", hookPath(anyRecord, ""), 400, 9012},
		{"PUT", "/" + anyRecord + "/webhook/" + good, 400, 9012},
		{"DELETE", hookPath(anyRecord, "nonsense"), 400, 9012},
		{"PUT", hookPath("0000-0002-1825-0098", good), 404, 9011},
		{"PUT", hookPath("0000-0002-1694-2330", good), 404, 9011},
		{"PUT", hookPath("0000000218250097", good), 404, 9011},
		{"DELETE", hookPath("%3Cid%3E", good), 404, 9011},
		{"DELETE", hookPath(anyRecord, good), 404, 9028},
	} {
		var want orcidError
		for _, accept := range []string{"", "*/*", "application/vnd.orcid+xml"} {
			response := client.REST(t, c.method, c.path, "", "Accept", accept)
			require.Equal(t, c.status, response.Status, "%.100s: %s", c.path, response.Body)
			require.Contains(t, response.Header.Get("Content-Type"), "xml")
			require.NoError(t, xml.Unmarshal(response.Body, &want))
			require.Contains(t, string(response.Body), `<error xmlns="http://www.orcid.org/ns/error">`)
			require.Equal(t, [2]int{c.status, c.code}, [2]int{want.Status, want.Code}, "%.100s", c.path)
			require.NotContains(t, []string{want.Developer, want.User, want.MoreInfo}, "")
		}
		for _, accept := range []string{
			"application/json", "application/vnd.orcid+json", "application/xml;q=0.5, application/json",
		} {
			response := client.REST(t, c.method, c.path, "", "Accept", accept)
			require.Equal(t, c.status, response.Status)
			require.Equal(t, map[string]any{
				"response-code": float64(c.status), "error-code": float64(c.code),
				"developer-message": want.Developer, "user-message": want.User, "more-info": want.MoreInfo,
			}, decode[map[string]any](t, response.Body))
		}
	}
	for _, method := range []string{"PUT", "DELETE"} {
		requireOAuthError(t, sys.Client(harness.Bearer("unknown")).REST(t, method, hookPath(anyRecord, good), ""), 401,
			"invalid_token")
		require.Equal(t, 403, sys.Client("").REST(t, method, hookPath(anyRecord, good), "").Status)
	}
	require.Equal(t, 405, client.REST(t, "POST", hookPath(anyRecord, good), "").Status)
	require.Empty(t, endpoints(t, tenant))
}

func lowerCaseX(t *testing.T, sys *harness.System) {
	_, client := integrator(t, sys)
	target, small := harness.NewReceiver(t).URL, strings.ToLower(recordWithX)
	require.Equal(t, 201, client.REST(t, "PUT", hookPath(small, target), "").Status)
	require.Equal(t, 204, client.REST(t, "PUT", hookPath(recordWithX, target), "").Status)
	require.Len(t, publishChange(t, sys, small).GetDeliveryIds(), 1)
	require.Len(t, publishChange(t, sys, recordWithX).GetDeliveryIds(), 1)
	require.Equal(t, 204, client.REST(t, "DELETE", hookPath(small, target), "").Status)
}

func broadcast(t *testing.T, sys *harness.System) {
	receiver := harness.NewReceiver(t)
	var tenants []*harness.Tenant
	for range 2 {
		tenant, client := integrator(t, sys)
		require.Equal(t, 201, client.REST(t, "PUT", hookPath(sharedRecord, receiver.URL+"/shared"), "").Status)
		require.Equal(t, 201, client.REST(t, "PUT", hookPath(anyRecord, receiver.URL+"/another"), "").Status)
		disableCoalescing(t, sys, tenant)
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL + "/no-hook", Subjects: []string{sharedRecord}})
		tenants = append(tenants, tenant)
	}
	published := publishChange(t, sys, sharedRecord)
	require.Len(t, published.GetDeliveryIds(), 2)
	for _, request := range receiver.Await(2) {
		require.Equal(t, "/shared", request.URI)
		require.Empty(t, request.Body)
	}
	for _, tenant := range tenants {
		require.Len(t, tenant.AwaitCount(harness.Delivered, 1), 1)
		require.Equal(t, 403, tenant.API.REST(t, "GET", tenant.Path+"/events/"+published.GetId()+"/payload", "").Status)
	}
	_, err := sys.Admin.Publish(t.Context(),
		&pb.PublishRequest{TenantId: "-", Event: &pb.Event{Type: "record.updated"}})
	harness.RequireCode(t, err, codes.InvalidArgument, "subjects")
}

func defaultWindow(t *testing.T, sys *harness.System) {
	tenant, client := integrator(t, sys)
	receiver := harness.NewReceiver(t)
	require.Equal(t, 201, client.REST(t, "PUT", hookPath(quietRecord, receiver.URL), "").Status)

	first := tenant.AwaitDelivery(publishChange(t, sys, quietRecord).GetDeliveryIds()[0], dueLater)
	closes := first.GetCreatedAt().AsTime().Add(5 * time.Minute)
	require.WithinDuration(t, closes, first.GetNextAttemptAt().AsTime(), rounding)
	second := tenant.AwaitDelivery(publishChange(t, sys, quietRecord).GetDeliveryIds()[0], dueLater)
	require.WithinDuration(t, closes, second.GetNextAttemptAt().AsTime(), rounding)
	require.Equal(t, second.GetId(), tenant.AwaitState(first.GetId(), harness.Coalesced).GetCoalescedInto())
	require.Zero(t, receiver.Count())
}

func hooksOfOneRecordAreLimited(t *testing.T, sys *harness.System) {
	_, client := integrator(t, sys)
	receiver := harness.NewReceiver(t)
	for i := range 100 {
		_, err := client.RegisterHook(t.Context(),
			&pb.RegisterHookRequest{Orcid: busyRecord, Url: receiver.URL + "/" + strings.Repeat("a", i)})
		require.NoError(t, err)
	}
	refused := client.REST(t, "PUT", hookPath(busyRecord, receiver.URL+"/one-more"), "")
	require.Equal(t, 429, refused.Status)
	require.Contains(t, string(refused.Body), "limit")
	require.Equal(t, 204, client.REST(t, "PUT", hookPath(busyRecord, receiver.URL+"/a"), "").Status)
}

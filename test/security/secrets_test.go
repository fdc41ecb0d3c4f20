package security

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// storesOf returns the directories in which a system stores data. It first makes Redis save an uncompressed snapshot.
func storesOf(t *testing.T, sys *harness.System) []string {
	if sys.Redis == nil {
		return []string{sys.DataDir}
	}
	sys.Redis.Do(t, "CONFIG SET rdbcompression no")
	sys.Redis.Do(t, "SAVE")
	return []string{sys.Redis.Dir, sys.Brokers[0].Dir}
}

// testNoSecretIsKeptOrShown stops the system.
func testNoSecretIsKeptOrShown(t *testing.T, sys *harness.System, collector *harness.Receiver) {
	alerts := harness.NewReceiver(t)
	sys.NamedTenant(t, "_operator").Endpoint(&pb.Endpoint{Url: alerts.URL})
	tenant := sys.Tenant(t)
	secrets := useSecrets(t, sys, tenant)

	shown := map[string]string{"listings": listings(t, sys, tenant)}
	for _, alert := range alerts.Await(1) {
		shown["alerts"] += string(alert.Body)
	}
	for _, p := range sys.Processes() {
		metrics, err := p.Ops("/metrics")
		require.NoError(t, err)
		shown["metrics"] += metrics
	}
	stores := storesOf(t, sys)
	sys.Stop(t) // Sends the last spans.
	for _, export := range collector.Await(1) {
		shown["traces"] += string(export.Body)
	}
	shown["logs"] = sys.Log()
	stored := filesIn(t, stores...)

	require.Contains(t, shown["listings"], "a-reference-in-plain-sight")
	require.NotEmpty(t, stored.with("a-reference-in-plain-sight"), "the search can find what is there")
	require.Contains(t, shown["traces"], "ringback")
	for what, secret := range secrets {
		for _, form := range []string{
			secret, url.QueryEscape(secret), hex.EncodeToString([]byte(secret)),
			base64.RawStdEncoding.EncodeToString([]byte(secret)),
		} {
			require.Empty(t, stored.with(form), what)
			for place, text := range shown {
				require.False(t, strings.Contains(text, form), "%s is in the %s", what, place)
			}
		}
	}
}

// useSecrets uses every kind of secret, in calls that succeed and in calls that fail.
func useSecrets(t *testing.T, sys *harness.System, tenant *harness.Tenant) map[string]string {
	secrets := map[string]string{
		"the admin key": sys.AdminKey, "the master key": sys.MasterKey, "a generated secret": tenant.Secret,
	}
	invent := func(what string) string {
		secrets[what] = fmt.Sprintf("p@ss-%x", what)
		return secrets[what]
	}
	failing, closed := harness.NewTLSReceiver(t, sys.CA, harness.Status(500)), "https://"+harness.Addr(t)
	issuer := harness.NewTLSReceiver(t, sys.CA, harness.Body(200,
		`{"token_type":"bearer","access_token":"`+invent("a fetched token")+`"}`, "Content-Type", "application/json"))
	identity := sys.CA.Issue(t)
	secrets["a private key"] = strings.Split(identity.KeyPEM, "\n")[2]
	userinfo := "://user:" + url.QueryEscape(invent("a URL's password")) + "@"
	secrets["its Basic form"] = "user:" + secrets["a URL's password"]
	oauth2 := func(tokenURL string) *pb.Auth {
		return &pb.Auth{
			Method: &pb.Auth_Oauth2{
				Oauth2: &pb.OAuth2{TokenUrl: tokenURL, ClientId: "id", ClientSecret: invent("a client secret")},
			},
		}
	}
	endpoints := []*pb.Endpoint{
		{Url: strings.Replace(failing.URL, "://", userinfo, 1)},
		{Url: strings.Replace(closed, "://", userinfo, 1)},
		{
			Url: failing.URL, Headers: map[string]string{
				"AUTHORIZATION": invent("a header"), "X-Api-Key": invent("another header"),
			},
		},
		{Url: failing.URL, Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: invent("a bearer token")}}},
		{
			Url: failing.URL, Auth: &pb.Auth{
				Method: &pb.Auth_Basic{Basic: &pb.BasicAuth{Username: "u", Password: invent("a password")}},
			},
		},
		{Url: failing.URL, Auth: oauth2(issuer.URL)},
		{Url: failing.URL, Auth: oauth2(failing.URL)},
		{
			Url: failing.URL, Auth: &pb.Auth{
				Method: &pb.Auth_Mtls{
					Mtls: &pb.ClientCertificate{Certificate: identity.CertPEM, PrivateKey: identity.KeyPEM},
				},
			},
		},
	}
	for i, endpoint := range endpoints {
		endpoint.Policy = harness.Retries(10 * time.Millisecond)
		created := tenant.Endpoint(endpoint)
		rotated, err := tenant.API.RotateSecret(t.Context(),
			&pb.RotateSecretRequest{TenantId: tenant.ID, Id: created.GetId(), Ed25519: i%2 == 0})
		require.NoError(t, err)
		for _, signing := range []string{created.GetSecret(), rotated.GetSecret()} {
			_, encoded, _ := strings.Cut(signing, "_")
			raw, err := base64.StdEncoding.DecodeString(encoded)
			require.NoError(t, err)
			secrets[fmt.Sprint("signing secret ", len(secrets))] = string(raw[:24])
		}
	}
	tenant.Publish(&pb.Event{Body: []byte(`"` + invent("a payload") + `"`), Reference: "a-reference-in-plain-sight"})
	tenant.AwaitCount(harness.Expired, len(endpoints))
	_, err := upload(t, tenant, []byte(invent("an upload")), 1000)
	require.NoError(t, err)

	member := chosenKey(t, sys, tenant, &pb.Key{
		Id: "member", Secret: invent("a pwd"), Scopes: []pb.Scope{hooks},
		OrcidTokens: []string{invent("an imported token")},
	})
	receiver, nobody := harness.NewReceiver(t), sys.Client("")
	for _, pwd := range []string{member.GetSecret(), invent("a mistyped pwd")} {
		login := url.Values{"usr": {"member"}, "pwd": {pwd}}.Encode()
		for _, route := range []string{
			"setNotifyEndpoint?endpoint=cb&url=" + url.QueryEscape(receiver.URL),
			"setNotifyEndpoint?endpoint=cb&url=nonsense", "unknown?",
			"createNotificationCallback?notifyEndpoint=cb&notifyPayloadContent=x",
			"findNotificationCallbackAttempts?notifyEndpoints=cb&from=%zz",
		} {
			response := nobody.REST(t, "GET", "/notification-callback/exec/"+route+"&"+login, "")
			require.NotContains(t, string(response.Body), pwd)
		}
	}
	path := retrievePath(sys, receiver.Await(1)[0])
	require.Equal(t, http.StatusOK,
		nobody.REST(t, "GET", path+"?usr=member&pwd="+url.QueryEscape(member.GetSecret()), "").Status)
	secrets["a retrieve token"] = path[strings.LastIndex(path, "/")+1:]

	tokens, err := clientOf(sys, member).IssueToken(t.Context(), &pb.IssueTokenRequest{})
	require.NoError(t, err)
	secrets["an access token"], secrets["a refresh token"] = tokens.GetAccessToken(), tokens.GetRefreshToken()
	for _, token := range []string{tokens.GetAccessToken(), member.GetOrcidTokens()[0]} {
		hook := "/0000-0002-1825-0097/webhook/" + url.PathEscape(strings.Replace(receiver.URL, "://", userinfo, 1))
		require.Less(t, sys.Client(harness.Bearer(token)).REST(t, "PUT", hook, "").Status, 300)
	}
	return secrets
}

// listings returns every list that the admin can get, and each endpoint as a key with the read scope sees it.
func listings(t *testing.T, sys *harness.System, tenant *harness.Tenant) string {
	var all strings.Builder
	get := func(client *harness.Client, path string) harness.Response {
		response := client.REST(t, "GET", path, "")
		require.Equal(t, http.StatusOK, response.Status, "%s: %s", path, response.Body)
		all.Write(response.Body)
		return response
	}
	for _, path := range []string{
		"/v1/tenants", "/v1/status", "/v1/tenants/-/endpoints", "/v1/tenants/-/changes", "/v1/tenants/-/deliveries",
		tenant.Path + "/keys",
	} {
		get(sys.Admin, path)
	}
	var endpoints pb.ListEndpointsResponse
	get(tenant.API, tenant.Path+"/endpoints").Decode(t, &endpoints)
	reader := clientOf(sys, tenant.Key(read))
	for _, endpoint := range endpoints.GetEndpoints() {
		get(reader, tenant.Path+"/endpoints/"+endpoint.GetId())
	}
	for _, delivery := range tenant.Deliveries(nil) {
		get(reader, tenant.Path+"/deliveries/"+delivery.GetId()+"/attempts")
		get(reader, tenant.Path+"/events/"+delivery.GetEventId())
	}
	return all.String()
}

func testPasswordInURL(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: strings.Replace(receiver.URL, "://", "://user:p%40ss@", 1) + "/hook"})
	require.Equal(t, strings.Replace(receiver.URL, "://", "://user:********@", 1)+"/hook", endpoint.GetUrl())
	require.Equal(t, receiver.URL+"/hook", tenant.AwaitAttempts(tenant.Send(`{}`), 1)[0].GetUrl())
	require.EqualValues(t, harness.Basic("user", "p@ss"), receiver.Await(1)[0].Header.Get("Authorization"))
}

func testAuthorizationHeader(t *testing.T, sys *harness.System) {
	for _, name := range []string{"AUTHORIZATION", "authorization", "AuThOrIzAtIoN"} {
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
		created := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Headers: map[string]string{name: "Token private"}})
		require.Equal(t, map[string]string{name: "********"}, created.GetHeaders())

		path := tenant.Path + "/endpoints/" + created.GetId()
		got := tenant.API.REST(t, "GET", path, "")
		sentBack := tenant.API.REST(t, "PATCH", path, string(got.Body))
		for _, response := range []harness.Response{
			got, sentBack, sys.Admin.REST(t, "GET", path, ""), tenant.API.REST(t, "POST", path+":resume", ""),
		} {
			require.Equal(t, http.StatusOK, response.Status, "%s", response.Body)
			require.NotContains(t, string(response.Body), "private")
		}
		tenant.Send(`{}`)
		require.Equal(t, []string{"Token private"}, receiver.Await(1)[0].Header.Values("Authorization"))
	}
}

func TestAStoresPasswordIsNotLogged(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Unstarted(), harness.Set("log-level", "debug"))
	up, nobody := sys.Process(harness.Ingest), harness.Addr(t)
	up.Set("nats-url", "nats://user:hunter2@"+nobody)
	up.Launch(t)
	up.AwaitLog(t, "waiting for NATS")
	up.Stop(t)

	up.Set("nats-url", "")
	up.Set("redis-url", "redis://user:hunter2@"+nobody)
	up.Launch(t)
	up.AwaitLog(t, nobody)
	up.Stop(t)

	up.Set("redis-url", "")
	up.Set("postgres-url", "postgres://user:hunter2@"+nobody+"/history")
	up.Launch(t)
	up.AwaitLog(t, "the history is not being written")
	up.Stop(t)

	for _, flag := range []string{"postgres-url", "redis-url", "nats-url"} {
		up.Set(flag, "redis://user:hunter2%zz@"+nobody)
		up.Launch(t)
		require.NotZero(t, up.Wait(t))
	}
	require.NotContains(t, up.Log(), "hunter2")
}

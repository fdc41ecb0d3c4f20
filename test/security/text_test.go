package security

import (
	"encoding/json"
	"encoding/xml"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"unicode"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// specialStrings returns strings that have a special meaning in NATS, Redis, SQL, JSON or a URL, together with strings
// that they would match there.
func specialStrings() []string {
	return []string{
		"a", "A", "a.b", "a.>", ">", "a.*.b", "a b", "a..b", "$JS.API", "{a}", "[ab]?", "a%", "_", "a' OR '1'='1",
		`a"\`, "a%2Eb", "é",
	}
}

// Each text is at once a tenant, a key, an endpoint, a type, a subject, a reference and an idempotency key.
func testTextInStores(t *testing.T, sys *harness.System) {
	shared, receiver := sys.Tenant(t), harness.NewReceiver(t)
	for _, name := range specialStrings() {
		shared.Endpoint(&pb.Endpoint{Id: name, Url: receiver.URL, EventTypes: []string{name}, Subjects: []string{name}})
	}
	for _, name := range specialStrings() {
		published := shared.Publish(&pb.Event{
			Type: name, Subjects: []string{name}, Reference: name, IdempotencyKey: name,
		})
		require.False(t, published.GetDuplicate(), name)
		require.Len(t, published.GetDeliveryIds(), 1, name)
	}
	shared.AwaitCount(harness.Delivered, len(specialStrings()))
	var types []string
	for _, request := range receiver.Requests() {
		var envelope struct{ Type string }
		require.NoError(t, json.Unmarshal(request.Body, &envelope))
		types = append(types, envelope.Type)
	}
	require.ElementsMatch(t, specialStrings(), types)

	for _, name := range specialStrings() {
		for _, filter := range []*pb.ListDeliveriesRequest{
			{Type: name}, {Reference: name}, {EndpointIds: []string{name}},
		} {
			found := shared.Deliveries(filter)
			require.Len(t, found, 1, filter)
			require.Equal(t, []string{name, name, name},
				[]string{found[0].GetType(), found[0].GetReference(), found[0].GetEndpointId()})
		}
		var endpoint pb.Endpoint
		shared.API.REST(t, "GET", shared.Path+"/endpoints/"+url.PathEscape(name), "").Decode(t, &endpoint)
		require.Equal(t, name, endpoint.GetId())

		_, err := sys.Admin.CreateTenant(t.Context(), &pb.CreateTenantRequest{Tenant: &pb.Tenant{Id: name}})
		require.NoError(t, err, name)
		key, err := sys.Admin.CreateKey(t.Context(),
			&pb.CreateKeyRequest{TenantId: name, Key: &pb.Key{Id: name, Scopes: []pb.Scope{read}}})
		require.NoError(t, err, name)
		caller, err := clientOf(sys, key).GetCaller(t.Context(), &pb.GetCallerRequest{})
		require.NoError(t, err, name)
		require.Equal(t, name, caller.GetTenantId())
	}
	for _, name := range specialStrings() {
		changeLog, err := sys.Admin.ListChanges(t.Context(), &pb.ListChangesRequest{TenantId: name})
		require.NoError(t, err)
		require.Len(t, changeLog.GetChanges(), 2, name)
	}
}

func testTextInHeaders(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	const twoLines = "a/b\r\nInjected: yes"
	for field, event := range map[string]*pb.Event{
		"type": {Type: twoLines}, "reference": {Type: "t", Reference: twoLines},
		"source_id":    {Type: "t", SourceId: twoLines},
		"content_type": {Type: "t", ContentType: twoLines}, "idempotency_key": {Type: "t", IdempotencyKey: twoLines},
	} {
		_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: event})
		harness.RequireCode(t, err, codes.InvalidArgument, field+":", "control character")
	}
	for field, endpoint := range map[string]*pb.Endpoint{
		"id": {Url: receiver.URL, Id: twoLines}, "url": {Url: receiver.URL + "/" + twoLines},
		"headers":     {Url: receiver.URL, Headers: map[string]string{"A": twoLines}},
		"auth.bearer": {Url: receiver.URL, Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: twoLines}}},
	} {
		harness.RequireCode(t, saveEndpoint(t, tenant, endpoint), codes.InvalidArgument, field+":")
	}

	const reference = `a: "b", é %0d%0aInjected: yes`
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL + "/%0d%0aInjected:%20yes", Profile: pb.Profile_PROFILE_CROSSREF})
	tenant.Publish(&pb.Event{Reference: reference})
	request := receiver.Await(1)[0]
	require.Equal(t, []string{"/%0d%0aInjected:%20yes", reference, ""},
		[]string{request.URI, request.Header.Get("Crossref-External-Id"), request.Header.Get("Injected")})
}

const markup = `"'><img src=x><b>]]>&amp;`

func testTextInXML(t *testing.T, sys *harness.System) {
	tokens, err := sys.Tenant(t).API.IssueToken(t.Context(), &pb.IssueTokenRequest{})
	require.NoError(t, err)
	response := sys.Client(harness.Bearer(tokens.GetAccessToken())).REST(t, "PUT",
		"/a&b;]]/webhook/"+url.PathEscape(harness.NewReceiver(t).URL), "")
	var xmlError struct {
		Message string `xml:"developer-message"`
	}
	require.NoError(t, xml.Unmarshal(response.Body, &xmlError), "%s", response.Body)
	require.Contains(t, xmlError.Message, "a&b;]]")
}

// tenantWithText creates a tenant with one failed delivery, and puts the given text in every field that the tenant or
// its receiver controls.
func tenantWithText(
	t *testing.T, sys *harness.System, name, responseBody string,
) (*harness.Tenant, *pb.PublishResponse) {
	tenant, receiver := sys.Tenant(t),
		harness.NewReceiver(t, harness.Body(500, responseBody, "Content-Type", "text/html"))
	tenant.Endpoint(&pb.Endpoint{
		Id: name, Description: name, Url: receiver.URL, Headers: map[string]string{"A": name},
		Policy: harness.Retries(),
	})
	published := tenant.Publish(&pb.Event{
		Type: name, Reference: name, Subjects: []string{name}, Body: []byte(responseBody), ContentType: "text/html",
	})
	tenant.AwaitCount(harness.Expired, 1)
	return tenant, published
}

func testTextInPages(t *testing.T, sys *harness.System) {
	tenant, published := tenantWithText(t, sys, markup, markup)
	session, err := sys.Admin.CreateSession(t.Context(), &pb.CreateSessionRequest{})
	require.NoError(t, err)
	visit := func(page, id string) harness.Response {
		path := "/console/" + page + "?" + url.Values{"tenant": {tenant.ID}, "id": {id}}.Encode()
		return sys.Client("").REST(t, "GET", path, "", "Cookie", "ringback_session="+session.GetToken())
	}
	for page, id := range map[string]string{
		"endpoints": "", "endpoint": markup, "endpoint/edit": markup, "deliveries": "",
		"delivery": published.GetDeliveryIds()[0],
	} {
		response := visit(page, id)
		require.Equal(t, http.StatusOK, response.Status, page)
		require.Contains(t, string(response.Body), "&lt;img src=x&gt;", page)
		require.NotContains(t, string(response.Body), "<img src=x", page)
	}

	callbacks := harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: callbacks.URL, Profile: pb.Profile_PROFILE_CROSSREF})
	tenant.Publish(&pb.Event{Body: []byte(markup), ContentType: "text/html"})
	for _, response := range []harness.Response{
		sys.Client("").REST(t, "GET", retrievePath(sys, callbacks.Await(1)[0]), ""),
		tenant.API.REST(t, "GET", tenant.Path+"/events/"+published.GetId()+"/payload", ""),
		visit("payload", published.GetId()),
	} {
		require.Equal(t, markup, string(response.Body))
		require.Equal(t, "nosniff", response.Header.Get("X-Content-Type-Options"))
		require.Regexp(t, `(^|; )sandbox(;|$)`, response.Header.Get("Content-Security-Policy"))
	}
}

func testTextOnATerminal(t *testing.T, sys *harness.System) {
	const reversal = "\u202e"
	tenant, published := tenantWithText(t, sys, "seen"+reversal+"name", "seen\x1b[2J\u009b31m\r\a")
	for _, args := range [][]string{
		{"endpoints", "list"}, {"deliveries", "list"}, {"deliveries", "get", published.GetDeliveryIds()[0]},
	} {
		for _, format := range [][]string{nil, {"--json"}} {
			command := harness.Command(t, append(append(args, "--tenant", tenant.ID), format...)...)
			command.Set("grpc-addr", sys.Process(harness.Ingest).GRPCAddr)
			command.Set("admin-key", sys.AdminKey)
			command.Launch(t)
			require.Zero(t, command.Wait(t), command.Log())
			require.Contains(t, command.Log(), "seen")
			require.False(t, strings.ContainsFunc(command.Log(), func(r rune) bool {
				return r != '\n' && unicode.In(r, unicode.Cc, unicode.Bidi_Control)
			}), "%v: %q", args, command.Log())
		}
	}
}

package profiles

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const (
	execPath       = "/notification-callback/exec/"
	setRoute       = "setNotifyEndpoint"
	createRoute    = "createNotificationCallback"
	findRoute      = "findNotificationCallbackAttempts"
	retrieveHeader = "Crossref-Retrieve-Url"
	xmlType        = "text/xml;charset=UTF-8"
)

func TestCrossref(t *testing.T) {
	t.Parallel()
	up(t).RunSubtests(t,
		setEndpoint, testCallback, findAttempts, findBounds, findHasNoCap, routeErrors, activation, crossrefByCurl,
		retrieveURL, retrieveURLExpires, retrievalAuth, uploadOverGRPC,
	)
}

// A member is a tenant that keeps the role and password of its Crossref account.
type member struct {
	*harness.Tenant
	usr, pwd string

	t   *testing.T
	sys *harness.System
}

func newMember(t *testing.T, sys *harness.System) *member {
	t.Helper()
	m := &member{Tenant: sys.Tenant(t), pwd: "på ss+w&rd:%41", t: t, sys: sys}
	m.usr = m.ID + "@example.test/role"
	_, err := sys.Admin.CreateKey(t.Context(), &pb.CreateKeyRequest{
		TenantId: m.ID, Key: &pb.Key{Id: m.usr, Secret: m.pwd, Scopes: []pb.Scope{pb.Scope_SCOPE_HOOKS}},
	})
	require.NoError(t, err)
	return m
}

func (m *member) try(method, route string, pairs ...string) harness.Response {
	m.t.Helper()
	values := form(append([]string{"usr", m.usr, "pwd", m.pwd}, pairs...)...)
	if method == http.MethodGet {
		return m.sys.Client("").REST(m.t, method, execPath+route+"?"+values.Encode(), "")
	}
	return post(m.t, m.sys.Client(""), execPath+route, values)
}

func (m *member) call(method, route string, pairs ...string) []byte {
	m.t.Helper()
	response := m.try(method, route, pairs...)
	require.Equal(m.t, 200, response.Status, "%s", response.Body)
	return response.Body
}

type foundCallback struct {
	Endpoint   string `json:"notify-endpoint"`
	ExternalID string `json:"external-id"`
	Audit      []struct {
		Date        time.Time
		Explanation string
	}
}

func (m *member) find(names string, span ...string) (externalIDs []string) {
	m.t.Helper()
	for _, found := range decode[[]foundCallback](m.t,
		m.call("GET", findRoute, append(span, "notifyEndpoints", names)...)) {
		externalIDs = append(externalIDs, found.ExternalID)
	}
	return externalIDs
}

func setEndpoint(t *testing.T, sys *harness.System) {
	m, other, receiver := newMember(t, sys), newMember(t, sys), harness.NewReceiver(t)
	m.call("GET", setRoute, "endpoint", "com.example.1", "url", receiver.URL+"/old")
	m.call("POST", setRoute, "endpoint", "com.example.2", "url", receiver.URL+"/old")
	other.call("GET", setRoute, "endpoint", "com.example.1", "url", receiver.URL+"/other")
	for _, endpoint := range endpoints(t, m.Tenant) {
		require.Equal(t, crossref, endpoint.GetProfile())
		require.Equal(t, receiver.URL+"/old", endpoint.GetUrl())
		require.Equal(t, []string{"ringback.test"}, endpoint.GetEventTypes())
	}

	update(t, sys, m.Tenant, "com.example.1", &pb.Endpoint{EventTypes: []string{"crossref.submission"}}, "event_types")
	m.call("POST", setRoute, "endpoint", "com.example.1", "url", receiver.URL+"/new?a=1&b=%2F")
	require.Len(t, endpoints(t, m.Tenant), 2)
	require.Len(t, m.Publish(&pb.Event{Type: "crossref.submission"}).GetDeliveryIds(), 1,
		"a new URL keeps the activation")
	require.Equal(t, "/new?a=1&b=%2F", receiver.Await(1)[0].URI)
}

func testCallback(t *testing.T, sys *harness.System) {
	m, receiver := newMember(t, sys), harness.NewReceiver(t)
	m.call("GET", setRoute, "endpoint", "com.example.1", "url", receiver.URL)
	var lastID float64
	for i, method := range []string{"GET", "POST"} {
		const content = "<a b=\"1+1\">blå;\r\n</a>"
		record := decode[map[string]any](t, m.call(method, createRoute, "notifyEndpoint", "com.example.1",
			"notifyPayloadContentType", xmlType, "notifyPayloadContent", content, "externalTrackingId", "prøve 1"))
		header := receiver.Await(i + 1)[i].Header
		asRecorded := func(name string) string {
			at, err := http.ParseTime(header.Get(name))
			require.NoError(t, err)
			return at.Format("2006-01-02 15:04:05") + ".0"
		}
		require.Equal(t, map[string]any{
			"id": record["id"], "status": "N", "completed": nil, "serviced": asRecorded("Crossref-Service-Date"),
			"notifyEndpoint": "com.example.1",
			"notifyPayloadId": strings.TrimPrefix(header.Get(retrieveHeader),
				sys.URL+"/notification/retrieve/"),
			"notifyPayloadExpiration": asRecorded("Crossref-Retrieve-Url-Expiration-Date"),
			"internalTrackingId":      header.Get("Crossref-Internal-Id"), "externalTrackingId": "prøve 1",
			"recordCreated": asRecorded("Crossref-Service-Date"), "recordUpdated": nil,
		}, record)
		require.Greater(t, record["id"], lastID)
		lastID = record["id"].(float64)
		require.Equal(t, "prøve 1", header.Get("Crossref-External-Id"))

		result := retrieve(t, sys, "", header.Get(retrieveHeader))
		require.Equal(t, content, string(result.Body))
		require.Equal(t, xmlType, result.Header.Get("Content-Type"))
	}
}

func findAttempts(t *testing.T, sys *harness.System) {
	m, closed, receiver := newMember(t, sys), "http://"+harness.Addr(t)+"/gone",
		harness.NewReceiver(t, harness.Status(503), harness.Status(200))
	m.call("GET", setRoute, "endpoint", "e", "url", closed)
	id := m.Publish(&pb.Event{
		EndpointIds: []string{"e"}, Reference: "batch-1", OccurredAt: occurred(),
	}).GetDeliveryIds()[0]
	m.AwaitAttempts(id, 1)
	m.call("GET", setRoute, "endpoint", "e", "url", receiver.URL+"/?a&b")
	for n := 2; n <= 3; n++ {
		_, err := m.API.RetryDelivery(t.Context(), &pb.RetryDeliveryRequest{TenantId: m.ID, Id: id})
		require.NoError(t, err)
		m.AwaitAttempts(id, n)
	}

	attempts, header := m.Attempts(id), receiver.Requests()[0].Header
	line := func(i int, url, explanation string) any {
		return map[string]any{
			"notify-url": url, "date": attempts[i].GetStartedAt().AsTime().Format("2006-01-02T15:04:05Z"),
			"explanation": explanation,
		}
	}
	expires, err := http.ParseTime(header.Get("Crossref-Retrieve-Url-Expiration-Date"))
	require.NoError(t, err)
	for _, method := range []string{"GET", "POST"} {
		require.Equal(t, []map[string]any{{
			"notify-endpoint": "e", "external-id": "batch-1", "service-date": "2026-03-03T08:05:09Z",
			"retrieve-url":                 header.Get(retrieveHeader),
			"retrieve-url-expiration-date": expires.Format("2006-01-02T15:04:05Z"),
			"audit": []any{
				line(0, closed, "the connection was refused"),
				line(1, receiver.URL+"/?a&b", "http status 503"),
				line(2, receiver.URL+"/?a&b", "http status 200"),
			},
		}}, decode[[]map[string]any](t, m.call(method, findRoute, "notifyEndpoints", "e")))
	}
}

func findBounds(t *testing.T, sys *harness.System) {
	m, other, receiver := newMember(t, sys), newMember(t, sys), harness.NewReceiver(t)
	var made []time.Time
	for _, name := range []string{"a", "b", "c"} {
		m.call("GET", setRoute, "endpoint", name, "url", receiver.URL)
		id := m.Publish(&pb.Event{EndpointIds: []string{name}, Reference: "to-" + name}).GetDeliveryIds()[0]
		made = append(made, m.AwaitState(id, harness.Delivered).GetCreatedAt().AsTime())
	}
	exactly, date := made[1].Format(time.RFC3339Nano), func(at time.Time) string { return at.Format(time.DateOnly) }

	require.Equal(t, []string{"to-a", "to-c"}, m.find("c  a unknown"))
	require.Equal(t, []string{"to-b", "to-c"}, m.find("a b c", "from", exactly))
	require.Equal(t, []string{"to-a"}, m.find("a b c", "until", exactly))
	require.Len(t, m.find("a b c", "from", made[0].Format("2006-01-02T15:04:05Z"), "until", date(made[2].Add(day))), 3)
	require.Len(t, m.find("a b c", "from", date(made[0])), 3)
	require.Empty(t, m.find("a b c", "until", date(made[0])))
	require.Equal(t, "[]\n", string(other.call("GET", findRoute, "notifyEndpoints", "a b c")))
}

func findHasNoCap(t *testing.T, sys *harness.System) {
	const n = 1001 // More than the longest page of any list.
	m := newMember(t, sys)
	m.Endpoint(&pb.Endpoint{Id: "held", Url: harness.NewReceiver(t).URL, Profile: crossref})
	m.Pause("held")
	m.SendMany("crossref.submission", n)

	urls := map[any]bool{}
	for _, found := range decode[[]map[string]any](t, m.call("GET", findRoute, "notifyEndpoints", "held")) {
		require.Equal(t, []any{}, found["audit"])
		urls[found["retrieve-url"]] = true
	}
	require.Len(t, urls, n)
}

func routeErrors(t *testing.T, sys *harness.System) {
	m, receiver := newMember(t, sys), harness.NewReceiver(t)
	m.call("GET", setRoute, "endpoint", "e", "url", receiver.URL)
	m.Endpoint(&pb.Endpoint{Id: "signed", Url: receiver.URL})
	publisher := m.Key(pb.Scope_SCOPE_PUBLISH)
	for _, c := range []struct {
		status       int
		words, route string
		pairs        []string
	}{
		{401, "wrong", setRoute, []string{"endpoint", "f", "url", receiver.URL, "pwd", "not it"}},
		{401, "wrong", createRoute, []string{"notifyEndpoint", "e", "usr", "nobody"}},
		{401, "wrong", findRoute, []string{"notifyEndpoints", "e", "pwd", ""}},
		{
			403, "hooks", findRoute, []string{
				"notifyEndpoints", "e", "usr", publisher.GetId(), "pwd", publisher.GetSecret(),
			},
		},
		{400, "endpoint", setRoute, []string{"url", receiver.URL}},
		{400, "endpoint", setRoute, []string{"endpoint", "a\r\nb", "url", receiver.URL}},
		{400, "url", setRoute, []string{"endpoint", "f"}},
		{400, "url", setRoute, []string{"endpoint", "e", "url", "ftp://receiver.test/"}},
		{400, "url", setRoute, []string{"endpoint", "e", "url", sys.URL}},
		{409, "endpoint", setRoute, []string{"endpoint", "signed", "url", receiver.URL + "/moved"}},
		{400, "notifyEndpoint", createRoute, nil},
		{404, `"f"`, createRoute, []string{"notifyEndpoint", "f"}},
		{404, `"signed"`, createRoute, []string{"notifyEndpoint", "signed"}},
		{400, "externalTrackingId", createRoute, []string{"notifyEndpoint", "e", "externalTrackingId", "a\nb"}},
		{
			400, "notifyPayloadContentType", createRoute,
			[]string{"notifyEndpoint", "e", "notifyPayloadContentType", "xml"},
		},
		{400, "notifyEndpoints", findRoute, nil},
		{400, "notifyEndpoints", findRoute, []string{"notifyEndpoints", strings.Repeat("e ", 101)}},
		{400, "from", findRoute, []string{"notifyEndpoints", "e", "from", "03/04/2026"}},
		{400, "until", findRoute, []string{"notifyEndpoints", "e", "from", "2026-03-04", "until", "2026-03-03"}},
		{404, "route", "deleteNotifyEndpoint", nil},
	} {
		response := m.try("POST", c.route, c.pairs...)
		require.Equal(t, c.status, response.Status, "%s %q: %s", c.route, c.pairs, response.Body)
		require.Contains(t, string(response.Body), c.words)
		require.NotContains(t, string(response.Body), m.pwd)
	}
	require.Equal(t, 401, sys.Client("").REST(t, "GET", execPath+findRoute+"?notifyEndpoints=e", "").Status)
	require.Equal(t, 405, sys.Client("").REST(t, "PUT", execPath+setRoute, "").Status)

	require.Len(t, endpoints(t, m.Tenant), 2)
	for _, endpoint := range endpoints(t, m.Tenant) {
		require.Equal(t, receiver.URL, endpoint.GetUrl())
	}
	require.Empty(t, m.find("e"))
}

func activation(t *testing.T, sys *harness.System) {
	m, sponsored, receiver := newMember(t, sys), sys.Tenant(t), harness.NewReceiver(t)
	reaches := func(tenant *harness.Tenant, service string, subjects ...string) (names []string) {
		for _, id := range tenant.Publish(&pb.Event{Type: "crossref." + service, Subjects: subjects}).GetDeliveryIds() {
			names = append(names, tenant.AwaitState(id, harness.Delivered).GetEndpointId())
		}
		return names
	}
	for name, wants := range map[string]*pb.Endpoint{
		"by-role":   {EventTypes: []string{"crossref.submission", "crossref.batch_query"}, Subjects: []string{"fjpr"}},
		"by-prefix": {EventTypes: []string{"crossref.submission"}, Subjects: []string{"10.5555", "10.5556"}},
		"by-email":  {EventTypes: []string{"crossref.cited_by"}, Subjects: []string{"alerts@example.test"}},
		"inactive":  nil,
	} {
		m.call("GET", setRoute, "endpoint", name, "url", receiver.URL)
		if wants != nil {
			update(t, sys, m.Tenant, name, wants, "event_types", "subjects")
		}
	}
	require.ElementsMatch(t, []string{"by-role", "by-prefix"},
		reaches(m.Tenant, "submission", "fjpr", "10.5555", "10.5556"))
	require.Equal(t, []string{"by-prefix"}, reaches(m.Tenant, "submission", "other-role", "10.5556"))
	require.Equal(t, []string{"by-role"}, reaches(m.Tenant, "batch_query", "fjpr", "10.5555"))
	require.Equal(t, []string{"by-email"}, reaches(m.Tenant, "cited_by", "alerts@example.test"))
	require.Empty(t, reaches(m.Tenant, "cited_by", "fjpr"))
	require.Empty(t, reaches(m.Tenant, "submission", "10.55555"))
	require.Empty(t, reaches(sponsored, "submission", "fjpr", "10.5555"))

	own := sys.Client(harness.Basic(m.usr, m.pwd)).REST(t, "PATCH", m.Path+"/endpoints/inactive",
		`{"event_types":["*"]}`)
	require.Equal(t, 403, own.Status, "a member cannot activate itself")
}

func crossrefByCurl(t *testing.T, sys *harness.System) {
	m, receiver := newMember(t, sys), harness.NewReceiver(t)
	routes, login := sys.URL+execPath, form("usr", m.usr, "pwd", m.pwd).Encode()

	require.Equal(t, "OK\n", curl(t, routes+setRoute+"?"+login+"&endpoint=a&url="+receiver.URL+"/a"))
	require.Equal(t, "OK\n",
		curl(t, routes+setRoute, "-d", login, "-d", "endpoint=b", "--data-urlencode", "url="+receiver.URL+"/b"))
	curl(t, "-f", routes+createRoute+"?"+login+"&notifyEndpoint=a&notifyPayloadContentType="+xmlType+
		"&notifyPayloadContent="+url.QueryEscape("<a/>"))
	curl(t, "-f", routes+createRoute, "--form-string", "usr="+m.usr, "--form-string", "pwd="+m.pwd, "-F",
		"notifyEndpoint=b",
		"--form-string", "notifyPayloadContentType="+xmlType, "-F",
		"notifyPayloadContent=@"+harness.WriteFile(t, "result.xml", "<b/>"))

	for _, request := range receiver.Await(2) {
		require.Equal(t, "<"+request.URI[1:]+"/>"+xmlType,
			curl(t, "-w", "%{content_type}", request.Header.Get(retrieveHeader)))
	}
	found := curl(t, routes+findRoute+"?"+login+"&notifyEndpoints=a+b&from=2020-01-01")
	require.Len(t, decode[[]foundCallback](t, []byte(found)), 2)
}

func retrieve(t *testing.T, sys *harness.System, credentials harness.Credentials, url string) harness.Response {
	t.Helper()
	path, ours := strings.CutPrefix(url, sys.URL)
	require.True(t, ours, url)
	return sys.Client(credentials).REST(t, "GET", path, "")
}

func retrieveURL(t *testing.T, sys *harness.System) {
	release := make(chan struct{})
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Hold(release, harness.Status(200)))
	tenant.Endpoint(endpointOf(crossref, receiver.URL))
	const result = "\xef\xbb\xbf<log>blå\r\n</log>"
	published := tenant.Publish(&pb.Event{Body: []byte(result), ContentType: xmlType})
	url := receiver.Await(1)[0].Header.Get(retrieveHeader)
	works := func(credentials harness.Credentials, url string) {
		t.Helper()
		response := retrieve(t, sys, credentials, url)
		require.Equal(t, 200, response.Status)
		require.Equal(t, result, string(response.Body))
		require.Equal(t, xmlType, response.Header.Get("Content-Type"))
	}

	works("", url)
	close(release)
	tenant.AwaitState(published.GetDeliveryIds()[0], harness.Delivered)
	works("", url)
	works("", strings.Replace(url, "/notification/", "/", 1))
	works(harness.Basic("nobody", "nothing"), url)
	works("", url+"?usr=nobody&pwd=nothing")

	require.Equal(t, 404, retrieve(t, sys, "", url[:len(url)-4]).Status)
	require.Equal(t, 404, retrieve(t, sys, "", sys.URL+"/retrieve/"+published.GetDeliveryIds()[0]).Status)
	_, err := sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: published.GetId()})
	require.NoError(t, err)
	require.Equal(t, 410, retrieve(t, sys, "", url).Status)
}

func retrieveURLExpires(t *testing.T, sys *harness.System) {
	m := newMember(t, sys)
	m.Endpoint(&pb.Endpoint{
		Id: "e", Url: harness.NewReceiver(t).URL, Profile: crossref,
		Policy: &pb.Policy{ExpireAfter: durationpb.New(2 * time.Second)},
	})
	record := decode[map[string]any](t,
		m.call("GET", createRoute, "notifyEndpoint", "e", "notifyPayloadContent", "brief"))
	expires, err := time.Parse(time.DateTime, record["notifyPayloadExpiration"].(string))
	require.NoError(t, err)

	harness.Await(t, func() bool {
		asked := time.Now()
		status := retrieve(t, sys, "", sys.URL+"/retrieve/"+record["notifyPayloadId"].(string)).Status
		require.True(t, status == 200 && asked.Before(expires) || status == 410 && !time.Now().Before(expires),
			"%d at %v, with an expiry at %v", status, asked, expires)
		return status == 410
	}, "the retrieve URL still works")
}

func retrievalAuth(t *testing.T, sys *harness.System) {
	m, stranger, receiver := newMember(t, sys), sys.Tenant(t).Key(pb.Scope_SCOPE_MANAGE), harness.NewReceiver(t)
	m.Endpoint(&pb.Endpoint{Url: receiver.URL, Profile: crossref, RetrievalAuth: true})
	m.Publish(&pb.Event{Body: []byte("private"), ContentType: "text/plain"})
	url, login := receiver.Await(1)[0].Header.Get(retrieveHeader), form("usr", m.usr, "pwd", m.pwd)

	require.Equal(t, "private", string(retrieve(t, sys, harness.Basic(m.usr, m.pwd), url).Body))
	require.Equal(t, "private", string(retrieve(t, sys, "", url+"?"+login.Encode()).Body))
	require.Equal(t, "private", curl(t, url, "-d", login.Encode()))
	require.Equal(t, "private", curl(t, url, "--anyauth", "-u", m.usr+":"+m.pwd))
	require.Equal(t, 401, retrieve(t, sys, "", url).Status)
	require.Equal(t, 401, retrieve(t, sys, harness.Basic(m.usr, "not it"), url).Status)
	require.Equal(t, 403, retrieve(t, sys, harness.Basic(stranger.GetId(), stranger.GetSecret()), url).Status)
}

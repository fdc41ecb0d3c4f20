package console_test

import (
	"fmt"
	"html"
	"net/http"
	"net/url"
	"testing"

	"github.com/go-rod/rod/lib/proto"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func scriptsAreEscaped(t *testing.T, s site) {
	const script = `"></pre></textarea><script>window.ran=1</script><img src=x onerror="window.ran=1">`
	tenant := s.Tenant(t)
	receiver := harness.NewReceiver(t, harness.Body(500, script, "Content-Type", "text/html"),
		harness.Body(200, "\x00\xff\xfe"))
	tenant.Endpoint(&pb.Endpoint{
		Id: "crm", Url: receiver.URL, Description: script, Subjects: []string{script}, Policy: harness.Retries(),
	})
	b := s.visit(t, tenant)
	requireNoScriptRan := func() {
		t.Helper()
		require.Zero(t, b.count("main script, main img[src=x]"))
		require.True(t, b.eval(`() => window.ran`).Nil())
	}

	b.open(s.URL + "/console/deliveries?live=1")
	published := tenant.Publish(&pb.Event{
		Type: script, Reference: script, Subjects: []string{script}, Body: []byte(script), ContentType: "text/html",
	})
	b.awaitText("#list", script, script)
	requireNoScriptRan()

	b.follow(script)
	b.awaitText("#attempts pre", script)
	require.Equal(t, script, b.text("#payload pre"))
	b.follow("Retry now")
	b.awaitText("#attempts", script, "3 B of binary data")
	requireNoScriptRan()
	for _, page := range []string{
		s.page("endpoint", tenant.ID, "crm"), s.page("endpoint/edit", tenant.ID, "crm"),
		s.page("endpoint", tenant.ID, script),
	} {
		b.open(page)
		requireNoScriptRan()
	}

	download := b.call(s, http.MethodGet, s.page("payload", tenant.ID, published.GetId()), "")
	require.Equal(t, script, string(download.Body))
	require.Equal(t, "application/octet-stream", download.Header.Get("Content-Type"))
	require.Contains(t, download.Header.Get("Content-Disposition"), "attachment")

	t.Log("Had a script got into the page, the policy would not let it run.")
	b.eval(`() => { document.body.append(Object.assign(document.createElement("script"), {text: "window.ran=1"})) }`)
	harness.Await(t, func() bool { return len(b.takePageErrors()) > 0 }, "the policy stopped nothing")
	requireNoScriptRan()
}

func (b *tab) cookie() *proto.NetworkCookie {
	b.t.Helper()
	cookies, err := b.page.Cookies(nil)
	require.NoError(b.t, err)
	require.Len(b.t, cookies, 1)
	return cookies[0]
}

func (b *tab) formToken() string {
	return url.Values{"form_token": {b.eval(`() => document.querySelector("[name=form_token]").value`).Str()}}.Encode()
}

// call sends a request with the tab's session cookie from outside the browser.
func (b *tab) call(s site, method, address, form string, headers ...string) harness.Response {
	b.t.Helper()
	cookie := b.cookie()
	headers = append(headers, "Cookie", cookie.Name+"="+cookie.Value, "Content-Type", "application/x-www-form-urlencoded")
	return s.Client("").REST(b.t, method, address[len(s.URL):], form, headers...)
}

// changes returns the pages that change an endpoint or a delivery, each with the id to pass to it.
func changes(endpoint, delivery string) map[string]string {
	all := map[string]string{"delivery/retry": delivery, "delivery/cancel": delivery, "recover": endpoint}
	for _, verb := range []string{"edit", "rotate", "test", "pause", "resume", "replay", "delete"} {
		all["endpoint/"+verb] = endpoint
	}
	return all
}

const validFields = "&overlap=1h&from=2026-01-01T00:00&url="

func linkOpensOneTenant(t *testing.T, s site) {
	own, other, receiver := s.Tenant(t), s.Tenant(t), harness.NewReceiver(t)
	own.Endpoint(&pb.Endpoint{Id: "ours", Url: receiver.URL})
	theirs := other.Endpoint(&pb.Endpoint{Id: "theirs", Url: receiver.URL + "/private", Description: "private"})
	published := other.Publish(&pb.Event{Type: "private", Reference: "order-1", Body: []byte(`"private"`)})
	delivery := other.AwaitState(published.GetDeliveryIds()[0], harness.Delivered).GetId()

	b := s.visit(t, own)
	require.NotContains(t, b.url(), "token", "the link does not stay in the address bar")
	require.NotContains(t, b.text("header"), "Tenants")
	require.Equal(t, http.StatusForbidden, b.open(s.page("delivery", other.ID, delivery)))
	require.NotContains(t, b.html(), "private")
	b.follow("Deliveries")
	b.fill("q", "order-1")
	b.enter()
	b.awaitText("#list", "No delivery matches")

	token := b.formToken()
	for tenant, want := range map[string]int{
		other.ID: http.StatusForbidden, "-": http.StatusForbidden, own.ID: http.StatusNotFound,
	} {
		reads := map[string]string{
			"endpoint": "theirs", "endpoint/edit": "theirs", "delivery": delivery, "payload": published.GetId(),
		}
		if tenant != own.ID {
			reads[""], reads["endpoints"], reads["deliveries"], reads["tenants"] = "", "", "", ""
		}
		for page, id := range reads {
			response := b.call(s, http.MethodGet, s.page(page, tenant, id), "")
			require.Equal(t, want, response.Status, "%s as %s", page, tenant)
			require.NotContains(t, string(response.Body), "private")
		}
		forms := changes("theirs", delivery)
		forms["endpoint/reveal"] = "theirs"
		for page, id := range forms {
			require.Equal(t, want,
				b.call(s, http.MethodPost, s.page(page, tenant, id),
					token+validFields+receiver.URL).Status, "%s as %s", page, tenant)
		}
	}
	require.Equal(t, theirs.GetUpdatedAt().AsTime(), getEndpoint(t, other, "theirs").GetUpdatedAt().AsTime())
	require.Equal(t, 1, receiver.Count())
}

func readOnlyLink(t *testing.T, s site) {
	tenant, receiver := s.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: receiver.URL})
	delivery := tenant.AwaitState(tenant.Send("{}"), harness.Delivered).GetId()

	b := newTab(t, s.browser)
	b.open(link(t, tenant, `{"read_only": true}`))
	b.awaitText("header", "Read only")
	for _, page := range []string{s.page("endpoint", tenant.ID, "crm"), s.page("delivery", tenant.ID, delivery)} {
		require.Equal(t, http.StatusOK, b.open(page))
		require.Zero(t, b.count("main button"))
	}
	token := b.formToken()
	for page, id := range changes("crm", delivery) {
		require.Equal(t, http.StatusForbidden,
			b.call(s, http.MethodPost, s.page(page, tenant.ID, id), token+validFields+receiver.URL).Status, page)
	}
	require.NotContains(t, string(b.call(s, http.MethodPost, s.page("endpoint/reveal", tenant.ID, "crm"), token).Body),
		"whsec_")
}

func forgedForms(t *testing.T, s site) {
	tenant := s.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: harness.NewReceiver(t).URL})
	b := s.visit(t, tenant)
	require.True(t, b.cookie().HTTPOnly)
	require.Equal(t, proto.NetworkCookieSameSiteLax, b.cookie().SameSite)
	policy := b.call(s, http.MethodGet, s.URL+"/", "").Header.Get("Content-Security-Policy")
	require.Regexp(t, `^default-src 'none'; script-src 'self'; .*frame-ancestors 'none'`, policy)
	require.NotContains(t, policy, "unsafe")

	pause, token := s.page("endpoint/pause", tenant.ID, "crm"), b.formToken()
	require.Equal(t, http.StatusForbidden, b.call(s, http.MethodPost, pause, "").Status)
	require.Equal(t, http.StatusForbidden, b.call(s, http.MethodPost, pause, "form_token=guess").Status)
	require.Equal(t, http.StatusNotFound, b.call(s, http.MethodGet, pause+"&"+token, "").Status)
	// Over plain HTTP, the Origin header is the only sign of a cross-origin request that a browser sends.
	for _, origin := range []string{"https://example.org", "null"} {
		require.Equal(t, http.StatusForbidden, b.call(s, http.MethodPost, pause, token, "Origin", origin).Status)
		require.Equal(t, http.StatusForbidden,
			b.call(s, http.MethodPost, s.URL+"/console/sign-in", "key="+s.AdminKey, "Origin", origin).Status)
	}

	t.Log("Another port is the same site, so the browser does send the cookie with its form.")
	form := fmt.Sprintf(`<form method="post" action="%s"><button>Win</button></form>`, html.EscapeString(pause))
	b.open(harness.NewReceiver(t, harness.Body(200, form, "Content-Type", "text/html")).URL)
	require.Equal(t, http.StatusForbidden, b.follow("Win"))
	require.Equal(t, pb.EndpointState_ENDPOINT_STATE_ACTIVE, getEndpoint(t, tenant, "crm").GetState())

	require.Equal(t, http.StatusSeeOther, b.call(s, http.MethodPost, pause, token, "Origin", s.URL).Status)
	elsewhere := b.call(s, http.MethodPost, s.URL+"/console/sign-in", "next=//example.org/&key="+s.AdminKey)
	require.Equal(t, "/", elsewhere.Header.Get("Location"))
	require.NotContains(t, elsewhere.Header.Get("Set-Cookie"), s.AdminKey)
}

func linksAndSessionsExpire(t *testing.T, s site) {
	tenant := s.Tenant(t)
	brief := link(t, tenant, `{"ttl": "1s"}`)
	b := s.visit(t, tenant)

	harness.Await(t, func() bool { return b.call(s, http.MethodGet, brief, "").Status == http.StatusUnauthorized },
		"the link still opens")
	b.open(brief)
	b.awaitText("main", "This link has expired")

	b.open(s.URL + "/console/deliveries?live=1")
	keys, err := s.Admin.ListKeys(t.Context(), &pb.ListKeysRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	_, err = s.Admin.DeleteKey(t.Context(), &pb.DeleteKeyRequest{TenantId: tenant.ID, Id: keys.GetKeys()[0].GetId()})
	require.NoError(t, err)
	b.awaitText("main", "Sign in", "Your session has ended")
}

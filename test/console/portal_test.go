package console_test

import (
	"errors"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-rod/rod/lib/proto"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const wideLogo = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 40 20"><circle cx="20" cy="10" r="9"/></svg>`

// portal is a branded console on 127.0.0.1, and examples/portal on localhost, which is another site to the browser.
type portal struct {
	site
	tenant *harness.Tenant
	origin string // The example's origin, which may frame the console.
}

func TestPortal(t *testing.T) {
	addr := harness.Addr(t)
	p := portal{origin: "http://localhost:" + harness.Port(addr)}
	p.System = harness.Up(t, harness.Set("console-frame-ancestors", p.origin), harness.Set("console-color", "#4f46e5"),
		harness.Set("console-name", "Shop <hooks>"), harness.Set("console-profiles", "dps,standard"),
		harness.Set("console-logo-file", harness.WriteFile(t, "logo.svg", wideLogo)))
	// The first flag blocks third-party cookies. The second lets the test run scripts in another site's frame.
	p.browser = startBrowser(t, "--test-third-party-cookie-phaseout", "--disable-site-isolation-trials")
	p.tenant = p.Tenant(t)

	example := harness.NewProcess(t, "example", harness.Program(t, "./examples/portal"), "-listen", addr,
		"-addr", p.Process(harness.Ingest).GRPCAddr, "-tenant", p.tenant.ID)
	example.Set("key", p.tenant.Secret)
	example.Launch(t)
	harness.Eventually(t, func() error {
		response, err := harness.HTTPClient().Get("http://" + addr)
		if err != nil {
			return err
		}
		return response.Body.Close()
	})

	for name, test := range map[string]func(*testing.T, portal){
		"a customer works in the frame":   customerWorksInTheFrame,
		"the framing page forges nothing": framingPageCannotForge,
		"what cannot be framed":           whatCannotBeFramed,
		"branding":                        branding,
		"profiles":                        offeredProfiles,
	} {
		t.Run(name, func(t *testing.T) { test(t, p) })
	}
}

// frame returns a tab that acts on the page's first frame.
func (b *tab) frame() *tab {
	b.t.Helper()
	element, err := b.page.Element("iframe")
	require.NoError(b.t, err)
	page, err := element.Frame()
	require.NoError(b.t, err)
	return &tab{t: b.t, page: page}
}

// replaceFrame shows an address in a new frame, and waits until the frame has loaded or has been blocked.
func (b *tab) replaceFrame(address string) {
	b.t.Helper()
	b.eval(`(src) => new Promise((onload) => {
		document.body.replaceChildren(Object.assign(document.createElement("iframe"), {src, onload}));
	}).then(() => true)`, address)
}

func (b *tab) awaitPageError(text string) {
	b.t.Helper()
	harness.Await(b.t, func() bool { return strings.Contains(strings.Join(b.takePageErrors(), "\n"), text) },
		"the browser did not report %q", text)
}

func customerWorksInTheFrame(t *testing.T, p portal) {
	b, receiver := newTab(t, p.browser), harness.NewReceiver(t)
	b.open(p.origin)
	f := b.frame()
	f.awaitText("header", p.tenant.ID)
	require.Empty(t, f.eval(`() => {
		document.cookie = "probe=1; SameSite=None; Secure";
		return document.cookie;
	}`).Str(), "third-party cookies are blocked, and the session is hidden from scripts")

	f.follow("Endpoints")
	f.follow("New endpoint")
	f.fill("url", receiver.URL)
	f.follow("Create endpoint")
	f.awaitText("main", "The endpoint is ready")

	f.follow("Deliveries")
	f.follow("Follow live")
	published := p.tenant.Publish(&pb.Event{Type: "order.shipped", Body: []byte(`{"n": 1}`)})
	f.eval(`() => { window.stayed = true }`)
	f.awaitText("#list", "order.shipped")
	require.True(t, f.eval(`() => window.stayed`).Bool(), "the list was updated without a reload")

	downloads := t.TempDir()
	require.NoError(t, proto.BrowserSetDownloadBehavior{
		Behavior: proto.BrowserSetDownloadBehaviorBehaviorAllow, DownloadPath: downloads,
		BrowserContextID: b.page.Browser().BrowserContextID,
	}.Call(b.page.Browser()))
	f.eval(`(href) => { location.href = href }`, p.page("payload", p.tenant.ID, published.GetId()))
	harness.Eventually(t, func() error {
		data, err := os.ReadFile(filepath.Join(downloads, published.GetId()))
		if err == nil && string(data) != `{"n": 1}` {
			return errors.New("the download is incomplete")
		}
		return err
	})

	f.follow("Sign out")
	f.awaitText("main", "Your session has ended")
	require.Zero(t, f.count("form"))
	b.replaceFrame(p.URL + "/console/enter?token=expired")
	b.frame().awaitText("main", "This link has expired")
}

// The browser sends the frame's cookie with the framing page's requests, and here that page even knows the token.
func framingPageCannotForge(t *testing.T, p portal) {
	p.tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: harness.NewReceiver(t).URL, EventTypes: []string{"none"}})
	b := newTab(t, p.browser)
	b.open(p.origin)
	token := strings.TrimPrefix(b.frame().formToken(), "form_token=")
	b.eval(`(action, value) => new Promise((onload) => {
		const frame = Object.assign(document.createElement("iframe"), {name: "result"});
		const form = Object.assign(document.createElement("form"), {action, method: "post", target: "result"});
		form.append(Object.assign(document.createElement("input"), {name: "form_token", value}));
		document.body.append(frame, form);
		frame.onload = onload;
		form.submit();
	}).then(() => true)`, p.page("endpoint/pause", p.tenant.ID, "crm"), token)
	b.awaitPageError("frame-ancestors 'none'") // The rejection itself cannot be framed.
	require.Equal(t, pb.EndpointState_ENDPOINT_STATE_ACTIVE, getEndpoint(t, p.tenant, "crm").GetState())
}

func whatCannotBeFramed(t *testing.T, p portal) {
	b := newTab(t, p.browser)
	b.open(harness.NewReceiver(t, harness.Body(200, "<body>Not listed", "Content-Type", "text/html")).URL)
	b.replaceFrame(link(t, p.tenant, "{}"))
	b.awaitPageError("frame-ancestors " + p.origin)

	operator := link(t, p.NamedTenant(t, "_operator"), "{}")
	anonymous := p.Client("")
	for _, address := range []string{p.URL + "/console/enter?token=" + url.QueryEscape(p.AdminKey), operator} {
		b.open(p.origin)
		b.replaceFrame(address)
		b.frame().awaitText("main", "cannot be shown in a frame")

		// Whichever cookie holds the operator's session, the page forbids framing.
		entered := anonymous.REST(t, http.MethodGet, strings.TrimPrefix(address, p.URL), "")
		cookie, _, _ := strings.Cut(entered.Header.Get("Set-Cookie"), ";")
		for _, headers := range [][]string{
			{"Cookie", cookie},
			{"Cookie", strings.Replace(cookie, "ringback_", "ringback_framed_", 1), "Sec-Fetch-Dest", "iframe"},
		} {
			page := anonymous.REST(t, http.MethodGet, "/console/endpoints", "", headers...)
			require.Equal(t, http.StatusOK, page.Status)
			require.Regexp(t, `frame-ancestors 'none'$`, page.Header.Get("Content-Security-Policy"))
		}
	}
	signIn := anonymous.REST(t, http.MethodGet, "/", "")
	require.Regexp(t, `frame-ancestors 'none'$`, signIn.Header.Get("Content-Security-Policy"))
}

func branding(t *testing.T, p portal) {
	b := newTab(t, p.browser)
	b.open(p.URL)
	require.Equal(t, "Sign in to Shop <hooks>", b.text("h1"))
	require.Equal(t, "rgb(79, 70, 229)",
		b.eval(`() => getComputedStyle(document.querySelector(".primary")).backgroundColor`).Str())

	b.open(link(t, p.tenant, "{}"))
	require.Equal(t, proto.NetworkCookieSameSiteLax, b.cookie().SameSite, "a tab keeps the ordinary cookie")
	require.Equal(t, "Shop <hooks>", b.text(".brand"))
	require.NotContains(t, b.html(), "Ringback")
	require.Equal(t, 52, b.eval(`() => document.querySelector(".brand img").width`).Int(), "the logo keeps its shape")
}

func offeredProfiles(t *testing.T, p portal) {
	tenant, receiver := p.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "hook", Url: receiver.URL, Profile: pb.Profile_PROFILE_ORCID})
	b := p.visit(t, tenant)
	offered := func(page, id string) string {
		b.open(p.page(page, tenant.ID, id))
		return b.eval(`() => [...document.getElementsByName("profile")[0].options].map((o) => o.value).join()`).Str()
	}
	require.Equal(t, "dps,standard", offered("endpoints/new", ""))
	refused := b.call(p.site, http.MethodPost, b.url(), b.formToken()+"&profile=orcid&url="+receiver.URL)
	require.Equal(t, http.StatusUnprocessableEntity, refused.Status)
	require.Contains(t, string(refused.Body), "is not offered")

	require.Equal(t, "dps,standard,orcid", offered("endpoint/edit", "hook"))
	b.follow("Save changes")
	b.awaitText("main", "Saved")
	require.Equal(t, pb.Profile_PROFILE_ORCID, getEndpoint(t, tenant, "hook").GetProfile())

	b.open(p.URL + "/console/enter?token=" + url.QueryEscape(p.AdminKey))
	require.Contains(t, offered("endpoints/new", ""), "standard,dps,crossref,orcid,notify")
}

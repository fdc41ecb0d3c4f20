package console_test

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/go-rod/rod/lib/proto"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// behindAProxy serves the console under a path prefix, behind a proxy that terminates TLS and rewrites Host.
func behindAProxy(t *testing.T, s site) {
	gateway, err := url.Parse(s.URL)
	require.NoError(t, err)
	proxy := httptest.NewTLSServer(http.StripPrefix("/webhooks", &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(gateway) },
	}))
	t.Cleanup(proxy.Close)
	s.Process(harness.Gateway).Set("public-url", proxy.URL+"/webhooks")
	s.Restart(t)

	tenant := s.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: harness.NewReceiver(t).URL})
	b := newTab(t, s.browser)
	require.NoError(t, proto.SecuritySetIgnoreCertificateErrors{Ignore: true}.Call(b.page))
	b.open(link(t, tenant, "{}"))
	require.True(t, b.cookie().Secure)
	require.Equal(t, "/webhooks/", b.cookie().Path)
	b.follow("Endpoints")
	b.follow("crm")
	b.follow("Pause")
	b.awaitText("h1", "Paused")
	require.Equal(t, "grid", b.eval(`() => getComputedStyle(document.querySelector("main")).display`).Str(),
		"the style sheet has loaded")
}

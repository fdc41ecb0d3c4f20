package profiles

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// Each party has its own loopback address, so that the others can identify it.
const (
	sourceIP    = "127.0.0.2"
	proxyIP     = "127.0.0.3"
	forbiddenIP = "127.0.0.4"
)

// echoCallerAddr responds with the address that the request came from.
func echoCallerAddr(w http.ResponseWriter, r *http.Request) {
	harness.Body(200, hostOf(r.RemoteAddr))(w, r)
}

func TestFixedOutgoingAddresses(t *testing.T) {
	t.Parallel()
	for scheme, negotiate := range map[string]handshake{
		"direct": nil, "http": connectHandshake, "socks5": socks5Handshake,
	} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			dns, proxy, proxyURL, caller := harness.NewDNS(t), newProxy(t, proxyIP, negotiate), "", sourceIP
			dns.Resolve("member.test", "127.0.0.1")
			dns.Resolve("inside.test", forbiddenIP)
			if negotiate != nil {
				proxyURL, caller = scheme+"://"+url.UserPassword(proxyUser,
					proxyPassword).String()+"@"+proxy.listener.Addr().String(), proxyIP
			}
			sys := up(t, harness.Set("dns-server", dns.Addr), harness.Set("allow-net", "127.0.0.1/32"),
				harness.Set("source-addr", sourceIP), harness.Set("egress-proxy", proxyURL))
			tenant := sys.Tenant(t)

			reached := requireCallsComeFrom(t, sys, tenant, caller)
			requireGuardHolds(t, tenant)
			if negotiate == nil {
				return
			}
			targets, callers := proxy.seen()
			require.ElementsMatch(t, reached, targets,
				"the proxy is asked for addresses, and only for those that the guard passed")
			require.Equal(t, []string{sourceIP}, callers)

			require.NoError(t, proxy.listener.Close())
			unproxied := harness.NewReceiver(t)
			d := tenant.AwaitDelivery(sendTo(tenant, endpointOf(dps, unproxied.URL)), attempted)
			require.Equal(t, pb.ErrorKind_ERROR_KIND_PROXY, d.GetLastAttempt().GetError().GetKind())
			require.Zero(t, unproxied.Count())
			require.NotContains(t, sys.Log(), url.QueryEscape(proxyPassword))
		})
	}
}

// requireCallsComeFrom delivers to a host name, to an IP address and with an OAuth2 token, and requires that every
// request comes from caller. It returns the addresses that were called.
func requireCallsComeFrom(t *testing.T, sys *harness.System, tenant *harness.Tenant, caller string) (reached []string) {
	issue := issueTokens()
	plain, secure := harness.NewReceiver(t, echoCallerAddr), harness.NewTLSReceiver(t, sys.CA, echoCallerAddr)
	issuer := harness.NewTLSReceiver(t, sys.CA, func(w http.ResponseWriter, r *http.Request) {
		if hostOf(r.RemoteAddr) == caller {
			issue(w, r)
		}
	})
	named := strings.Replace(plain.URL, "127.0.0.1", "member.test", 1)
	for _, endpoint := range []*pb.Endpoint{
		endpointOf(crossref, named), withOAuth2(endpointOf(dps, secure.URL), issuer.URL),
	} {
		d := tenant.AwaitDelivery(sendTo(tenant, endpoint), attempted)
		require.Equal(t, harness.Delivered, d.GetState(), "%v", d)
		require.Equal(t, caller, string(tenant.Attempts(d.GetId())[0].GetResponseBody()))
	}
	require.Equal(t, named, "http://"+plain.Requests()[0].Host)
	require.Empty(t, plain.Requests()[0].Header.Get("Proxy-Authorization"))
	for _, receiver := range []*harness.Receiver{plain, secure, issuer} {
		reached = append(reached, receiver.Server.Listener.Addr().String())
	}
	return reached
}

// requireGuardHolds points a delivery and a token URL at a name whose address is outside the allowed range.
func requireGuardHolds(t *testing.T, tenant *harness.Tenant) {
	inside := harness.NewCustomReceiver(t, func(server *httptest.Server) {
		server.Listener.Close()
		server.Listener = listen(t, forbiddenIP)
	})
	named := strings.Replace(inside.URL, forbiddenIP, "inside.test", 1)
	for _, endpoint := range []*pb.Endpoint{
		endpointOf(crossref, named), withOAuth2(endpointOf(dps, harness.NewReceiver(t).URL), named),
	} {
		d := tenant.AwaitDelivery(sendTo(tenant, endpoint), attempted)
		require.Equal(t, pb.ErrorKind_ERROR_KIND_BLOCKED, d.GetLastAttempt().GetError().GetKind(), "%v", d)
	}
	require.Zero(t, inside.Connections())
}

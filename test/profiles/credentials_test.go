package profiles

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func staticCredentials(t *testing.T, sys *harness.System) {
	tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, sys.CA)
	basic := "Authorization: " + string(harness.Basic("bjørn", "p@ss:w"))
	for _, c := range []struct {
		endpoint *pb.Endpoint
		line     string
	}{
		{
			&pb.Endpoint{
				Url: rawReceiver.url, Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "abc.def"}},
			}, "Authorization: Bearer abc.def",
		},
		{
			&pb.Endpoint{
				Url: rawReceiver.url, Auth: &pb.Auth{
					Method: &pb.Auth_Basic{Basic: &pb.BasicAuth{Username: "bjørn", Password: "p@ss:w"}},
				},
			}, basic,
		},
		{&pb.Endpoint{Url: "https://bj%C3%B8rn:p%40ss%3Aw@" + rawReceiver.host}, basic},
		{&pb.Endpoint{Url: rawReceiver.url, Headers: map[string]string{"x-API-key": "k 1"}}, "x-API-key: k 1"},
		{
			&pb.Endpoint{
				Url: rawReceiver.url, Headers: map[string]string{"AUTHORIZATION": "Token 1"},
			}, "AUTHORIZATION: Token 1",
		},
	} {
		c.endpoint.Profile, c.endpoint.Policy = orcid, endpointOf(orcid, "").GetPolicy()
		sendTo(tenant, c.endpoint)
		require.Equal(t, wire("POST / HTTP/1.1", "Host: "+rawReceiver.host, "User-Agent: Ringback", c.line,
			"Content-Length: 0", "", ""), rawReceiver.next(t).raw)
	}
}

func credentialsUnderEveryProfile(t *testing.T, sys *harness.System) {
	tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, sys.CA)
	for _, profile := range allProfiles() {
		endpoint := endpointOf(profile, rawReceiver.url)
		endpoint.Auth = &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "for-" + profile.String()}}
		endpoint.Headers = map[string]string{"X-Member": "7", "user-agent": "Old/1.0"}
		sendTo(tenant, endpoint)
		got := rawReceiver.next(t)
		require.Equal(t, []string{"Bearer for-" + profile.String()}, got.header["Authorization"])
		require.Equal(t, []string{"Old/1.0"}, got.header["User-Agent"])
		require.Equal(t, "7", got.header.Get("X-Member"))
	}
}

// issueTokens returns a token endpoint that issues token-1, token-2 and so on.
func issueTokens() http.HandlerFunc {
	var issued atomic.Int32
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"access_token":"token-%d","token_type":"bearer","expires_in":3600}`, issued.Add(1))
	}
}

func withOAuth2(endpoint *pb.Endpoint, tokenURL string) *pb.Endpoint {
	endpoint.Auth = &pb.Auth{Method: &pb.Auth_Oauth2{Oauth2: &pb.OAuth2{
		TokenUrl: tokenURL, ClientId: "client", ClientSecret: "the-client-secret", Scopes: []string{"a", "b"},
		Audience: "hooks",
	}}}
	return endpoint
}

func oauth2TokenIsCachedUntilA401(t *testing.T, sys *harness.System) {
	tenant, issuer, receiver := sys.Tenant(t), harness.NewTLSReceiver(t, sys.CA, issueTokens()),
		harness.NewTLSReceiver(t, sys.CA)
	tenant.Endpoint(withOAuth2(&pb.Endpoint{
		Url: receiver.URL, Policy: harness.Retries(10 * time.Millisecond),
	}, issuer.URL+"/token"))

	tenant.SendMany("burst", 10)
	for _, request := range receiver.Await(10) {
		require.Equal(t, "Bearer token-1", request.Header.Get("Authorization"))
	}
	require.Equal(t, 1, issuer.Count())
	asked := issuer.Requests()[0]
	require.EqualValues(t, harness.Basic("client", "the-client-secret"), asked.Header.Get("Authorization"))
	values, err := url.ParseQuery(string(asked.Body))
	require.NoError(t, err)
	require.Equal(t, form("grant_type", "client_credentials", "scope", "a b", "audience", "hooks"), values)

	receiver.SetResponses(harness.Status(401), harness.Status(200))
	require.EqualValues(t, 2, tenant.AwaitState(tenant.Send(`{}`), harness.Delivered).GetAttemptCount())
	got := receiver.Requests()
	require.Equal(t, "Bearer token-1", got[10].Header.Get("Authorization"))
	require.Equal(t, "Bearer token-2", got[11].Header.Get("Authorization"))
	require.Equal(t, 2, issuer.Count())
}

func oauth2Rejection(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	issuer := harness.NewTLSReceiver(t, sys.CA,
		harness.Body(401, `{"error":"invalid_client","error_description":"the-client-secret is wrong"}`, "Content-Type",
			"application/json"))
	delivery := tenant.AwaitDelivery(sendTo(tenant, withOAuth2(endpointOf(dps, receiver.URL), issuer.URL)), attempted)

	require.Equal(t, harness.Pending, delivery.GetState())
	require.Equal(t, pb.ErrorKind_ERROR_KIND_AUTH, delivery.GetLastAttempt().GetError().GetKind())
	require.Contains(t, delivery.GetLastAttempt().GetError().GetMessage(), "401 invalid_client")
	require.NotContains(t, delivery.String(), "the-client-secret")
	require.Zero(t, receiver.Count())
}

func clientCertificate(t *testing.T, sys *harness.System) {
	tenant, members := sys.Tenant(t), harness.NewCA(t)
	receiver := harness.NewCustomReceiver(t, func(server *httptest.Server) {
		server.TLS = &tls.Config{
			Certificates: []tls.Certificate{sys.CA.Issue(t).TLS}, ClientCAs: members.Pool,
			ClientAuth: tls.RequireAndVerifyClientCert,
		}
	})
	// The receiver keeps its connections open, so an endpoint could wrongly reuse the previous endpoint's connection.
	for i, name := range []string{"first.test", "second.test"} {
		identity, endpoint := members.Issue(t, name), endpointOf(dps, receiver.URL)
		endpoint.Auth = &pb.Auth{Method: &pb.Auth_Mtls{Mtls: &pb.ClientCertificate{
			Certificate: strings.ReplaceAll(identity.CertPEM, "\n", "\r\n"), PrivateKey: identity.KeyPEM,
		}}}
		tenant.AwaitState(sendTo(tenant, endpoint), harness.Delivered)
		require.Equal(t, name, receiver.Requests()[i].TLS.PeerCertificates[0].Subject.CommonName)
	}
	without := tenant.AwaitDelivery(sendTo(tenant, endpointOf(dps, receiver.URL)), attempted)
	require.NotNil(t, without.GetLastAttempt().GetError())
	require.Equal(t, 2, receiver.Count())
}

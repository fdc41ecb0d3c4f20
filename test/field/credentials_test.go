package field

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const clientSecret = "a+b/c="

func oauth2(tokenURL string) *pb.Auth {
	return &pb.Auth{Method: &pb.Auth_Oauth2{Oauth2: &pb.OAuth2{
		TokenUrl: tokenURL, ClientId: "client", ClientSecret: clientSecret,
	}}}
}

func tokenServers(t *testing.T, sys *harness.System) {
	basicPassword := func(r *http.Request) string { _, password, _ := r.BasicAuth(); return password }
	for name, secretOf := range map[string]func(*http.Request) string{
		"decodes Basic":         func(r *http.Request) string { s, _ := url.QueryUnescape(basicPassword(r)); return s },
		"does not decode Basic": basicPassword,
		"reads only the form":   func(r *http.Request) string { return r.PostFormValue("client_secret") },
		"reads only JSON": func(r *http.Request) string {
			var body map[string]string
			_ = json.NewDecoder(r.Body).Decode(&body)
			return body["client_secret"]
		},
	} {
		issuer := harness.NewReceiver(t, func(w http.ResponseWriter, r *http.Request) {
			if secretOf(r) != clientSecret {
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			_, _ = io.WriteString(w, `{"access_token": "Bearer abc", "expires_in": "3600"}`) // Sent as text/plain.
		})
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(403), harness.Status(200))
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Auth: oauth2(issuer.URL), Policy: harness.Retries()})
		require.EqualValues(t, 403, tenant.AwaitAttempts(tenant.Send(`{}`), 1)[0].GetStatusCode(), name)
		require.Equal(t, "Bearer abc", receiver.Requests()[0].Header.Get("Authorization"), name)

		asked := issuer.Count()
		tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
		require.Equal(t, asked+1, issuer.Count(), "%s: a new token takes one request, in the style that worked", name)
	}
}

func bearerSchemeIsSentOnce(t *testing.T, sys *harness.System) {
	for saved, sent := range map[string]string{
		"Bearer abc123": "abc123", "bearer  abc123": "abc123", "Authorization: Bearer abc123": "abc123",
		"Bearerabc123": "Bearerabc123",
	} {
		receiver := harness.NewReceiver(t)
		sendOnce(t, sys, &pb.Endpoint{Url: receiver.URL, Auth: bearer(saved)})
		require.Equal(t, "Bearer "+sent, receiver.Requests()[0].Header.Get("Authorization"))
	}
}

func clientCertificateWithOtherCredentials(t *testing.T, sys *harness.System) {
	mutualTLS := func(server *httptest.Server) {
		server.TLS = &tls.Config{
			Certificates: []tls.Certificate{sys.CA.Issue(t).TLS}, ClientCAs: sys.CA.Pool,
			ClientAuth: tls.RequireAndVerifyClientCert,
		}
	}
	tenant, receiver, pair := sys.Tenant(t), harness.NewCustomReceiver(t, mutualTLS), pairOf(sys.CA.Issue(t, "a.test"))
	created := tenant.Endpoint(&pb.Endpoint{
		Url: receiver.URL, Profile: pb.Profile_PROFILE_NOTIFY, Auth: bearer("a-long-token"), ClientCertificate: pair,
	})
	require.Equal(t, "********", created.GetClientCertificate().GetPrivateKey())
	update := func(e *pb.Endpoint, paths ...string) (*pb.Endpoint, error) {
		return tenant.API.UpdateEndpoint(t.Context(), &pb.UpdateEndpointRequest{
			TenantId: tenant.ID, Id: created.GetId(), Endpoint: e, UpdateMask: &fieldmaskpb.FieldMask{Paths: paths},
		})
	}
	_, err := update(created, "*")
	require.NoError(t, err, "the endpoint is sent back with its masks")
	created.ClientCertificate = nil
	_, err = update(created, "*")
	require.NoError(t, err, "the endpoint is sent back by a client that does not know the field")
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
	require.Equal(t, "Bearer a-long-token", receiver.Requests()[0].Header.Get("Authorization"))
	require.Equal(t, "a.test", receiver.Requests()[0].TLS.PeerCertificates[0].Subject.CommonName)

	_, err = update(&pb.Endpoint{Auth: &pb.Auth{Method: &pb.Auth_Mtls{Mtls: pair}}}, "auth")
	harness.RequireCode(t, err, codes.InvalidArgument, "client_certificate", "auth.mtls")
	_, err = update(&pb.Endpoint{Url: harness.NewReceiver(t).URL}, "url")
	harness.RequireCode(t, err, codes.InvalidArgument, "client_certificate", "HTTPS")
	cleared, err := update(&pb.Endpoint{}, "client_certificate")
	require.NoError(t, err)
	require.Nil(t, cleared.GetClientCertificate())

	issuer := harness.NewCustomReceiver(t, mutualTLS, harness.Body(200, `{"access_token":"abc"}`))
	attempt := sendOnce(t, sys, &pb.Endpoint{Url: receiver.URL, Auth: oauth2(issuer.URL), ClientCertificate: pair})
	require.True(t, attempt.GetSucceeded(), "%v", attempt)
}

func rotate(t *testing.T, tenant *harness.Tenant, secret string, overlap time.Duration) string {
	t.Helper()
	rotated, err := tenant.API.RotateSecret(t.Context(), &pb.RotateSecretRequest{
		TenantId: tenant.ID, Id: "e", Secret: secret, Overlap: durationpb.New(overlap),
	})
	require.NoError(t, err)
	return rotated.GetSecret()
}

func secretsAreCanonical(t *testing.T, sys *harness.System) {
	tenant, secret := sys.Tenant(t), func(c string) string { return "whsec_" + strings.Repeat(c, 42) + "A" }
	created := tenant.Endpoint(&pb.Endpoint{Id: "e", Url: harness.NewReceiver(t).URL, Secret: secret("a")})
	require.Equal(t, secret("a")+"=", created.GetSecret())
	require.Equal(t, secret("b")+"=", tenant.Update("e", &pb.Endpoint{Secret: secret("b") + "==\n"}).GetSecret())
	wrapped := secret("c")[:20] + "\r\n" + secret("c")[20:]
	require.Equal(t, secret("c")+"=", rotate(t, tenant, wrapped, time.Hour))
}

func everySecretSignsUntilItsOverlapEnds(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	secrets := []string{tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL}).GetSecret()}
	requireSignedBy := func(secrets ...string) {
		t.Helper()
		tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
		request := receiver.Requests()[receiver.Count()-1]
		var want []string
		for _, secret := range slices.Backward(secrets) {
			key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
			require.NoError(t, err)
			mac := hmac.New(sha256.New, key)
			fmt.Fprintf(mac, "%s.%s.%s", request.ID(), request.Header.Get("Webhook-Timestamp"), request.Body)
			want = append(want, "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
		}
		require.Equal(t, want, strings.Fields(request.Header.Get("Webhook-Signature")))
	}
	for _, overlap := range []time.Duration{time.Hour, time.Hour, time.Nanosecond} {
		secrets = append(secrets, rotate(t, tenant, "", overlap))
	}
	requireSignedBy(secrets[0], secrets[1], secrets[3])
	for range 10 {
		secrets = append(secrets, rotate(t, tenant, "", time.Hour))
	}
	requireSignedBy(secrets[len(secrets)-10:]...)
	tenant.Update("e", &pb.Endpoint{Secret: secrets[0]})
	requireSignedBy(secrets[0])
	rotate(t, tenant, "", time.Hour)
	requireSignedBy(rotate(t, tenant, "", 0))
}

package profiles

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	webhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const (
	// fragileJSON would change if it were parsed and encoded again.
	fragileJSON  = "{\"z\":null,  \"big\":18014398509481985,\"price\":2.50,\n\"name\":\"<Blåbær & 🫐>\\u00e5\"}"
	sharedSecret = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"
)

func occurred() *timestamppb.Timestamp {
	return timestamppb.New(time.Date(2026, 3, 3, 8, 5, 9, 0, time.UTC))
}

func TestRequests(t *testing.T) {
	t.Parallel()
	up(t).RunSubtests(t,
		signedBytes, crossrefBytes, orcidBytes, notifyBytes, notifyNeedsATokenAndJSON,
		envelopeOfEachPayload, rawBody, retryKeepsIDAndBody, secretLengths, ed25519Signature, rotation, rotationEnds,
		staticCredentials, credentialsUnderEveryProfile, oauth2TokenIsCachedUntilA401, oauth2Rejection,
		clientCertificate,
	)
}

func signedText(header http.Header, body []byte) []byte {
	return fmt.Appendf(nil, "%s.%s.%s", header.Get("Webhook-Id"), header.Get("Webhook-Timestamp"), body)
}

func unbase64(t *testing.T, prefix, text string) []byte {
	t.Helper()
	require.True(t, strings.HasPrefix(text, prefix), "%q does not begin with %s", text, prefix)
	data, err := base64.StdEncoding.DecodeString(text[len(prefix):])
	require.NoError(t, err)
	return data
}

func hmacSignature(t *testing.T, secret string, a rawRequest) string {
	mac := hmac.New(sha256.New, unbase64(t, "whsec_", secret))
	mac.Write(signedText(a.header, a.body))
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// verify checks a signature with the Standard Webhooks reference library.
func verify(t *testing.T, secret string, header http.Header, body []byte) error {
	verifier, err := webhooks.NewWebhook(secret)
	require.NoError(t, err)
	return verifier.Verify(body, header)
}

func signedBytes(t *testing.T, sys *harness.System) {
	for _, profile := range []pb.Profile{standard, dps} {
		tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, sys.CA)
		endpoint := endpointOf(profile, rawReceiver.url+"/in/a%2Fb?k=1%3A2&k=+")
		endpoint.Secret = sharedSecret
		tenant.Endpoint(endpoint)
		before := time.Now().Unix()
		id := tenant.Publish(&pb.Event{
			Type: "submission.preserved", Body: []byte(fragileJSON), OccurredAt: occurred(),
		}).GetDeliveryIds()[0]

		got := rawReceiver.next(t)
		body := `{"type":"submission.preserved","timestamp":"2026-03-03T08:05:09.000000Z","data":` + fragileJSON + `}`
		sent, err := strconv.ParseInt(got.header.Get("Webhook-Timestamp"), 10, 64)
		require.NoError(t, err)
		require.True(t, before <= sent && sent <= time.Now().Unix())
		require.Equal(t, wire(
			"POST /in/a%2Fb?k=1%3A2&k=+ HTTP/1.1",
			"Host: "+rawReceiver.host,
			"User-Agent: Ringback",
			"Content-Type: application/json",
			"webhook-id: "+id,
			fmt.Sprint("webhook-timestamp: ", sent),
			"webhook-signature: "+hmacSignature(t, sharedSecret, got),
			fmt.Sprint("Content-Length: ", len(body)),
			"", body), got.raw)
		require.NoError(t, verify(t, sharedSecret, got.header, got.body))
	}
}

func crossrefBytes(t *testing.T, sys *harness.System) {
	tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, nil)
	for _, id := range []string{"com.example.1", "6F9619FF-8B86-D011-B42D-00C04FC964FF"} {
		endpoint := endpointOf(crossref, rawReceiver.url+"/callback")
		endpoint.Id = id
		tenant.Endpoint(endpoint)
	}
	expect := func(event *pb.Event, tracking ...string) {
		event.Body, event.ContentType, event.OccurredAt = []byte("<log/>"), "text/xml", occurred()
		delivery := tenant.AwaitState(tenant.Publish(event).GetDeliveryIds()[0], harness.Delivered)
		got := rawReceiver.next(t)
		retrieve := got.header.Get("Crossref-Retrieve-Url")
		require.Regexp(t, `^`+sys.URL+`/notification/retrieve/[\w-]{32,}$`, retrieve)
		lines := []string{
			"POST /callback HTTP/1.1", "Host: " + rawReceiver.host, "User-Agent: Ringback",
			"CROSSREF-NOTIFY-ENDPOINT: " + event.GetEndpointIds()[0],
		}
		require.Equal(t, wire(append(append(lines, tracking...),
			"CROSSREF-RETRIEVE-URL: "+retrieve,
			"CROSSREF-SERVICE-DATE: Tue, 03 Mar 2026 08:05:09 GMT",
			"CROSSREF-RETRIEVE-URL-EXPIRATION-DATE: "+
				delivery.GetCreatedAt().AsTime().Add(7*day).Format(http.TimeFormat),
			"Content-Length: 0",
			"", "")...), got.raw)
	}
	expect(&pb.Event{EndpointIds: []string{"com.example.1"}, Reference: "vår 100%/日本.xml", SourceId: "1500000042"},
		"CROSSREF-EXTERNAL-ID: v\xc3\xa5r 100%/\xe6\x97\xa5\xe6\x9c\xac.xml", "CROSSREF-INTERNAL-ID: 1500000042")
	expect(&pb.Event{EndpointIds: []string{"6F9619FF-8B86-D011-B42D-00C04FC964FF"}})

	for field, event := range map[string]*pb.Event{
		"reference": {Type: "t", Reference: "a\r\nX-More: b"},
		"source_id": {Type: "t", SourceId: "a\x00"},
	} {
		_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: event})
		harness.RequireCode(t, err, codes.InvalidArgument, field, "control character")
	}
	_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{
		TenantId: tenant.ID, Endpoint: &pb.Endpoint{Id: "a\nb", Url: rawReceiver.url, Profile: crossref},
	})
	harness.RequireCode(t, err, codes.InvalidArgument, "id")
}

func orcidBytes(t *testing.T, sys *harness.System) {
	tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, nil)
	tenant.Endpoint(endpointOf(orcid, rawReceiver.url+"/changed/0000-0002-1825-0097"))
	tenant.Send(`{"private":true}`)
	require.Equal(t, wire(
		"POST /changed/0000-0002-1825-0097 HTTP/1.1",
		"Host: "+rawReceiver.host,
		"User-Agent: Ringback",
		"Content-Length: 0",
		"", ""), rawReceiver.next(t).raw)
}

func notifyBytes(t *testing.T, sys *harness.System) {
	tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, sys.CA)
	tenant.Endpoint(endpointOf(notify, rawReceiver.url+"/receipts"))
	tenant.Publish(&pb.Event{Body: []byte(fragileJSON), ContentType: "application/json; charset=utf-8"})
	require.Equal(t, wire(
		"POST /receipts HTTP/1.1",
		"Host: "+rawReceiver.host,
		"User-Agent: Ringback",
		"Authorization: Bearer "+notifyToken,
		"Content-Type: application/json",
		fmt.Sprint("Content-Length: ", len(fragileJSON)),
		"", fragileJSON), rawReceiver.next(t).raw)
}

func notifyNeedsATokenAndJSON(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	for _, auth := range []*pb.Auth{
		nil,
		{Method: &pb.Auth_Bearer{Bearer: "123456789"}},
		{Method: &pb.Auth_Basic{Basic: &pb.BasicAuth{Username: "user", Password: "long-enough-password"}}},
	} {
		_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{
			TenantId: tenant.ID, Endpoint: &pb.Endpoint{Url: receiver.URL, Profile: notify, Auth: auth},
		})
		harness.RequireCode(t, err, codes.InvalidArgument, "auth.bearer", "10 characters")
	}
	tenant.Endpoint(&pb.Endpoint{
		Url: receiver.URL, Profile: notify, Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "1234567890"}},
	})

	for _, event := range []*pb.Event{{Body: []byte("<a/>"), ContentType: "text/xml"}, {}} {
		shelved := tenant.AwaitState(tenant.Publish(event).GetDeliveryIds()[0], harness.Shelved)
		require.Equal(t, pb.ErrorKind_ERROR_KIND_PAYLOAD, shelved.GetLastAttempt().GetError().GetKind())
	}
	require.Zero(t, receiver.Count())
}

// A retrieveEnvelope is the request body for a payload that the receiver must fetch.
type retrieveEnvelope struct {
	Data struct {
		RetrieveURL string    `json:"retrieve_url"`
		ExpiresAt   time.Time `json:"expires_at"`
	}
}

func envelopeOfEachPayload(t *testing.T, sys *harness.System) {
	for _, profile := range []pb.Profile{standard, dps} {
		tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, nil)
		secret := tenant.Endpoint(endpointOf(profile, rawReceiver.url)).GetSecret()

		tenant.Publish(&pb.Event{Type: "ping", OccurredAt: occurred()})
		require.Equal(t, `{"type":"ping","timestamp":"2026-03-03T08:05:09.000000Z","data":{}}`,
			string(rawReceiver.next(t).body))

		var upload pb.UploadPayloadResponse
		tenant.API.REST(t, "POST", tenant.Path+"/payloads", `{"uploaded":1}`, "Content-Type",
			"application/json").Decode(t, &upload)
		for content, event := range map[string]*pb.Event{
			"\x00\xff":       {Body: []byte("\x00\xff"), ContentType: "image/png"},
			`{"uploaded":1}`: {PayloadId: upload.GetPayloadId()},
		} {
			delivery := tenant.AwaitState(tenant.Publish(event).GetDeliveryIds()[0], harness.Delivered)
			got := rawReceiver.next(t)
			require.NoError(t, verify(t, secret, got.header, got.body))
			require.Equal(t, "application/json", got.header.Get("Content-Type"))
			data := decode[retrieveEnvelope](t, got.body).Data
			require.WithinDuration(t, delivery.GetCreatedAt().AsTime().Add(14*day), data.ExpiresAt, time.Second)
			require.Equal(t, content, string(retrieve(t, sys, "", data.RetrieveURL).Body))
		}
	}
}

func rawBody(t *testing.T, sys *harness.System) {
	tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, nil)
	endpoint := endpointOf(standard, rawReceiver.url)
	endpoint.RawBody = true
	secret := tenant.Endpoint(endpoint).GetSecret()
	for contentType, body := range map[string]string{
		"application/json; charset=utf-8": fragileJSON, "text/xml;charset=ISO-8859-1": "<a>\xe5</a>",
	} {
		tenant.Publish(&pb.Event{Body: []byte(body), ContentType: contentType})
		got := rawReceiver.next(t)
		require.Equal(t, body, string(got.body))
		require.Equal(t, contentType, got.header.Get("Content-Type"))
		require.NoError(t, verify(t, secret, got.header, got.body))
	}
}

func retryKeepsIDAndBody(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(204))
	secret := tenant.Endpoint(&pb.Endpoint{
		Url: receiver.URL, Profile: dps, Policy: harness.Retries(time.Second),
	}).GetSecret()
	id := tenant.Publish(&pb.Event{Body: []byte("fetch me"), ContentType: "text/plain"}).GetDeliveryIds()[0]

	got := receiver.Await(2)
	require.Equal(t, got[0].Body, got[1].Body)
	require.Less(t, got[0].Header.Get("Webhook-Timestamp"), got[1].Header.Get("Webhook-Timestamp"))
	for _, request := range got {
		require.Equal(t, id, request.ID())
		require.NoError(t, verify(t, secret, request.Header, request.Body))
	}
}

func secretLengths(t *testing.T, sys *harness.System) {
	tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, nil)
	for length, valid := range map[int]bool{23: false, 24: true, 64: true, 65: false} {
		endpoint := endpointOf(dps, rawReceiver.url)
		endpoint.Secret = "whsec_" + base64.StdEncoding.EncodeToString([]byte(strings.Repeat("k", length)))
		if !valid {
			_, err := tenant.API.CreateEndpoint(t.Context(),
				&pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: endpoint})
			harness.RequireCode(t, err, codes.InvalidArgument, "secret", "24 to 64 bytes")
			continue
		}
		sendTo(tenant, endpoint)
		got := rawReceiver.next(t)
		require.NoError(t, verify(t, endpoint.GetSecret(), got.header, got.body))
	}
}

func ed25519Signature(t *testing.T, sys *harness.System) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	for profile, key := range map[pb.Profile][]byte{standard: private, dps: private.Seed()} {
		tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, nil)
		endpoint := endpointOf(profile, rawReceiver.url)
		endpoint.Secret = "whsk_" + base64.StdEncoding.EncodeToString(key)
		id := tenant.Endpoint(endpoint).GetId()

		reader := sys.Client(harness.Bearer(tenant.Key(pb.Scope_SCOPE_READ).GetSecret()))
		read, err := reader.GetEndpoint(t.Context(), &pb.GetEndpointRequest{TenantId: tenant.ID, Id: id})
		require.NoError(t, err)
		require.Empty(t, read.GetSecret())
		require.EqualValues(t, public, unbase64(t, "whpk_", read.GetPublicKey()))

		tenant.Send(fragileJSON)
		got := rawReceiver.next(t)
		require.True(t, ed25519.Verify(public, signedText(got.header, got.body),
			unbase64(t, "v1a,", got.header.Get("Webhook-Signature"))))
	}
}

func rotation(t *testing.T, sys *harness.System) {
	for _, profile := range []pb.Profile{standard, dps} {
		tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, nil)
		first := tenant.Endpoint(endpointOf(profile, rawReceiver.url))
		rotate := func(request *pb.RotateSecretRequest) (*pb.Endpoint, rawRequest) {
			request.TenantId, request.Id = tenant.ID, first.GetId()
			rotated, err := tenant.API.RotateSecret(t.Context(), request)
			require.NoError(t, err)
			tenant.Send(`{}`)
			return rotated, rawReceiver.next(t)
		}

		second, got := rotate(&pb.RotateSecretRequest{})
		require.NotEqual(t, first.GetSecret(), second.GetSecret())
		require.Equal(t, hmacSignature(t, second.GetSecret(), got)+" "+hmacSignature(t, first.GetSecret(), got),
			got.header.Get("Webhook-Signature"))
		require.NoError(t, verify(t, first.GetSecret(), got.header, got.body))
		require.NoError(t, verify(t, second.GetSecret(), got.header, got.body))

		third, got := rotate(&pb.RotateSecretRequest{Ed25519: true})
		newer, older, _ := strings.Cut(got.header.Get("Webhook-Signature"), " ")
		require.True(t, ed25519.Verify(unbase64(t, "whpk_", third.GetPublicKey()), signedText(got.header, got.body),
			unbase64(t, "v1a,", newer)))
		require.Equal(t, hmacSignature(t, second.GetSecret(), got)+" "+hmacSignature(t, first.GetSecret(), got), older)

		fourth, got := rotate(&pb.RotateSecretRequest{Secret: sharedSecret, Overlap: durationpb.New(0)})
		require.Empty(t, fourth.GetPublicKey())
		require.Equal(t, hmacSignature(t, sharedSecret, got), got.header.Get("Webhook-Signature"))
	}
}

func rotationEnds(t *testing.T, sys *harness.System) {
	tenant, rawReceiver := sys.Tenant(t), newRawReceiver(t, nil)
	id := tenant.Endpoint(endpointOf(standard, rawReceiver.url)).GetId()
	rotated, err := tenant.API.RotateSecret(t.Context(),
		&pb.RotateSecretRequest{TenantId: tenant.ID, Id: id, Overlap: durationpb.New(time.Second)})
	require.NoError(t, err)
	tenant.Publish(&pb.Event{DeliverAt: timestamppb.New(time.Now().Add(time.Second))})
	got := rawReceiver.next(t)
	require.Equal(t, hmacSignature(t, rotated.GetSecret(), got), got.header.Get("Webhook-Signature"))
}

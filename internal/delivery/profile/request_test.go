package profile_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// The example of the Standard Webhooks specification.
const (
	knownKey       = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"
	knownID        = "msg_p5jXN8AQM9LWM0D4loKWxJek"
	knownBody      = `{"test": 2432232314}`
	knownSignature = "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="
)

func message(contentType, body string) profile.Message {
	occurred := time.Date(2026, 3, 3, 9, 5, 9, 0, time.FixedZone("", 3600))
	return profile.Message{
		DeliveryID: knownID,
		EndpointID: "com.example.1",
		Event: &storedpb.Event{
			Type: "a.b", ContentType: contentType, Size: int64(len(body)), OccurredAt: occurred.UnixNano(),
			Json: strings.Contains(contentType, "json"),
		},
		Body:     []byte(body),
		Secrets:  []secret.Text{knownKey},
		Now:      time.Unix(1614265330, 0),
		Retrieve: func() (string, time.Time) { return "https://r.example/t", occurred.Add(7 * day) },
	}
}

// build builds a request. Like the dispatcher, it passes the body only if the profile needs it.
func build(t *testing.T, name string, m profile.Message) profile.Request {
	p := named(t, name)
	if !p.NeedsBody(m.Event, m.RawBody) {
		m.Body = nil
	}
	request, err := p.Build(m)
	require.NoError(t, err)
	return request
}

func lines(request profile.Request) (list []string) {
	for _, header := range request.Headers {
		list = append(list, header.Name+": "+header.Value)
	}
	return list
}

func TestSpecificationExample(t *testing.T) {
	m := message("application/json; charset=utf-8", knownBody)
	m.RawBody = true
	for _, name := range []string{"standard", "dps"} {
		request := build(t, name, m)
		require.Equal(t, knownBody, string(request.Body))
		require.Equal(t, []string{
			"Content-Type: application/json; charset=utf-8", "webhook-id: " + knownID,
			"webhook-timestamp: 1614265330", "webhook-signature: " + knownSignature,
		}, lines(request))
	}
	require.NoError(t, profile.Verify(knownKey, knownID, "1614265330", "v1,AAAA "+knownSignature, []byte(knownBody)))
	require.Error(t, profile.Verify(knownKey, knownID, "1614265331", knownSignature, []byte(knownBody)))
}

func TestEnvelope(t *testing.T) {
	const (
		awkward  = "{\"z\":1, \"n\":9007199254740993,\"f\":1.10,\"s\":\"<&>\\u2028 æ😀\"}\n"
		retrieve = `{"retrieve_url":"https://r.example/t","expires_at":"2026-03-10T08:05:09Z"}`
	)
	upload := message("application/json", "{}")
	upload.Event.Uploaded = true
	rawUpload := upload
	rawUpload.RawBody = true
	for _, c := range []struct {
		message profile.Message
		data    string
	}{
		{message("application/json", awkward), awkward},
		{message("application/json", ""), "{}"},
		{message("", ""), "{}"},
		{message("text/xml", "<a/>"), retrieve},
		{upload, retrieve},
		{rawUpload, retrieve},
	} {
		request := build(t, "dps", c.message)
		require.Equal(t, `{"type":"a.b","timestamp":"2026-03-03T08:05:09.000000Z","data":`+c.data+"}", string(request.Body))
		require.Equal(t, "Content-Type: application/json", lines(request)[0])
	}

	raw := message("", "\x00\xff")
	raw.RawBody = true
	require.Equal(t, "\x00\xff", string(build(t, "standard", raw).Body))
	require.Len(t, build(t, "standard", raw).Headers, 3, "no Content-Type was published")

	odd := message("", "")
	odd.Event.Type = "a\"\\\n æ"
	var envelope struct{ Type string }
	require.NoError(t, json.Unmarshal(build(t, "standard", odd).Body, &envelope))
	require.Equal(t, odd.Event.GetType(), envelope.Type)
}

func TestEd25519AndRotation(t *testing.T) {
	m, key := message("application/json", knownBody), profile.NewSecret(true)
	m.RawBody, m.Secrets = true, []secret.Text{key, knownKey}
	header := build(t, "standard", m).Headers[3].Value
	first, second, _ := strings.Cut(header, " ")
	require.Equal(t, knownSignature, second)

	public, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(profile.PublicKey(key), "whpk_"))
	require.NoError(t, err)
	signature, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(first, "v1a,"))
	require.NoError(t, err)
	require.True(t, ed25519.Verify(public, []byte(knownID+".1614265330."+knownBody), signature))

	for _, verifier := range []string{profile.PublicKey(key), key.Reveal(), knownKey} {
		require.NoError(t, profile.Verify(verifier, knownID, "1614265330", header, m.Body))
		require.Error(t, profile.Verify(verifier, knownID, "1614265330", header, []byte("{}")))
	}
	require.Empty(t, profile.PublicKey(knownKey))

	m.Secrets = nil
	_, err = named(t, "standard").Build(m)
	require.Error(t, err, "it must never go out unsigned")
}

func TestCheckSecret(t *testing.T) {
	of := func(prefix string, size int) secret.Text {
		return secret.Text(prefix + base64.StdEncoding.EncodeToString(make([]byte, size)))
	}
	for _, good := range []secret.Text{
		profile.NewSecret(false), profile.NewSecret(true), of("whsec_", 24), of("whsec_", 64), of("whsk_", 32),
	} {
		require.NoError(t, profile.CheckSecret(good))
	}
	for _, bad := range []secret.Text{
		"", "whsec_!", of("", 32), of("whsec_", 23), of("whsec_", 65), of("whsk_", 31), of("whsk_", 64),
		of("whpk_", 32),
	} {
		require.Error(t, profile.CheckSecret(bad), bad.Reveal())
	}
}

func TestCrossrefRequest(t *testing.T) {
	m := message("text/xml", "<a/>")
	always := []string{
		"CROSSREF-RETRIEVE-URL: https://r.example/t",
		"CROSSREF-SERVICE-DATE: Tue, 03 Mar 2026 08:05:09 GMT",
		"CROSSREF-RETRIEVE-URL-EXPIRATION-DATE: Tue, 10 Mar 2026 08:05:09 GMT",
	}
	require.Equal(t, append([]string{"CROSSREF-NOTIFY-ENDPOINT: com.example.1"}, always...),
		lines(build(t, "crossref", m)))
	m.Event.Reference, m.Event.SourceId = "blåbær 100%", "42"
	request := build(t, "crossref", m)
	require.Equal(t, append([]string{
		"CROSSREF-NOTIFY-ENDPOINT: com.example.1", "CROSSREF-EXTERNAL-ID: blåbær 100%", "CROSSREF-INTERNAL-ID: 42",
	}, always...), lines(request))
	require.Empty(t, request.Body)
}

func TestORCIDRequestIsEmpty(t *testing.T) {
	require.Zero(t, build(t, "orcid", message("application/json", knownBody)))
}

func TestNotifyRequest(t *testing.T) {
	const body = `{"reference": null,  "id":"1"}`
	request := build(t, "notify", message("application/json; charset=utf-8", body))
	require.Equal(t, body, string(request.Body))
	require.Equal(t, []string{"Content-Type: application/json"}, lines(request))
	_, err := named(t, "notify").Build(message("text/plain", "hello"))
	require.ErrorContains(t, err, "JSON")
}

func FuzzCanonicalSecret(f *testing.F) {
	f.Add("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSwAB")
	f.Add(" whsec_MfKQ9r8GKYqrTwjU\nPD8ILPZIo2LaLaSwAA===")
	f.Fuzz(func(t *testing.T, given string) {
		canonical := profile.CanonicalSecret(given)
		valid := profile.CheckSecret(secret.Text(given)) == nil
		require.Equal(t, valid, profile.CheckSecret(secret.Text(canonical)) == nil)
		if valid {
			_, encoded, _ := strings.Cut(canonical, "_")
			_, err := base64.StdEncoding.Strict().DecodeString(encoded)
			require.NoError(t, err)
		}
	})
}

func FuzzSecret(f *testing.F) {
	f.Add(knownKey, knownBody)
	f.Add("whsk_"+strings.Repeat("A", 43), "")
	f.Fuzz(func(t *testing.T, key, body string) {
		if profile.CheckSecret(secret.Text(key)) != nil {
			require.Error(t, profile.Verify(key, knownID, "1", body, nil))
			return
		}
		m := message("text/plain", body)
		m.RawBody, m.Secrets = true, []secret.Text{secret.Text(key)}
		require.NoError(t, profile.Verify(key, knownID, "1614265330", build(t, "standard", m).Headers[3].Value, m.Body))
	})
}

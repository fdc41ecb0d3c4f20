package profile_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The expected values are those of test case 2 in RFC 2202 and RFC 4231.
func TestAdditionalSignatureMatchesTheRFCs(t *testing.T) {
	for want, s := range map[string]*pb.Signature{
		"5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843": {},
		"W9zBRr9gdU5qBCQmCJV1x1oAPwidJzmDnexYuWTsOEM=": {
			Encoding: pb.SignatureEncoding_SIGNATURE_ENCODING_BASE64,
		},
		"effcdf6ae5eb2fa2d27416d5f184df9c259a7c79": {
			Algorithm: pb.SignatureAlgorithm_SIGNATURE_ALGORITHM_SHA1,
		},
		"164b7a7bfcf819e2e395fbe73b56e0a387bd64222e831fd610270cd7ea250554" +
			"9758bf75c05a994a6d034f65f8f0e6fdcaeab1a34d4a6b4b636e070a38bce737": {
			Algorithm: pb.SignatureAlgorithm_SIGNATURE_ALGORITHM_SHA512,
		},
	} {
		m := message("text/plain", "ya want")
		s.Header, s.Secret, s.Content = "X-Mac", "Jefe", "what do {body} for nothing?"
		m.RawBody, m.Signature = true, s
		require.Contains(t, build(t, "standard", m).Headers, profile.Header{Name: "X-Mac", Value: want})
	}
}

func TestAdditionalSignatureExpandsItsTemplates(t *testing.T) {
	headers := func(content, value string) []profile.Header {
		m := message("application/json", "{}")
		m.Signature = &pb.Signature{
			Header: "X-Mac", Secret: "s", Content: content, Value: value, TimestampHeader: "X-Time", IdHeader: "X-Id",
		}
		return build(t, "orcid", m).Headers // This profile has no headers or body of its own.
	}
	signature := headers(knownID+".1614265330", "")[0].Value
	require.Equal(t, []profile.Header{
		{Name: "X-Mac", Value: `{"t":1614265330,"v":"` + signature + `"} ` + knownID},
		{Name: "X-Time", Value: "1614265330"}, {Name: "X-Id", Value: knownID},
	}, headers("{id}.{body}{timestamp}", `{"t":{timestamp},"v":"{signature}"} {id}`))
}

func TestAdditionalSignatureIsValidated(t *testing.T) {
	check := func(s *pb.Signature) error { return named(t, "standard").Check(&pb.Endpoint{Signature: s}) }
	require.NoError(t, check(&pb.Signature{Content: "{id}\n{body}", Value: `{"v":"{signature}"}`}))
	for want, s := range map[string]*pb.Signature{
		"belongs to the standard profile": {IdHeader: "Webhook-Id"},
		"cannot contain {payload}":        {Content: "{payload}"},
		"cannot contain { body }":         {Content: "{ body }"},
		"cannot contain {signature}":      {Content: "{signature}"},
		"cannot contain {body}":           {Value: "{signature}{body}"},
		"more than once":                  {Content: "{body}{body}"},
		"must contain {signature}":        {Value: "sha256="},
		"control character":               {Value: "{signature}\r\nX-Other: 1"},
		"1 KiB":                           {Content: strings.Repeat("x", 1025)},
		"sha256, sha1 or sha512":          {Algorithm: 9},
		"hex or base64":                   {Encoding: 9},
	} {
		require.ErrorContains(t, check(s), want)
	}
}

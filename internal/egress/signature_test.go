package egress

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSignatureHeadersAndSecretAreValidated(t *testing.T) {
	check := func(fields string) error {
		e := endpoint(t, `{"headers": {"x-own": "1"}, "auth": {"bearer": "t"}, "signature": {`+fields+`}}`)
		return new(Guard).CheckEndpoint(e, true)
	}
	require.NoError(t, check(`"header": "X-Mac", "secret": " any\ntext "`))
	for fields, want := range map[string]string{
		`"secret": "s"`:                                          "signature.header: is required",
		`"header": "X-Mac"`:                                      "signature.secret: is required",
		`"header": "X-Mac", "secret": "********"`:                "give the real value",
		`"header": "X-Mac: 1\r\n", "secret": "s"`:                "only letters",
		`"header": "Content-Length", "secret": "s"`:              "set by Ringback",
		`"header": "X-Own", "secret": "s"`:                       "also set by headers",
		`"header": "X-Mac", "id_header": "x-mac", "secret": "s"`: "also set by signature.header",
		`"header": "authorization", "secret": "s"`:               "also set the Authorization header",
	} {
		require.ErrorContains(t, check(fields), want, fields)
	}
}

func TestASignatureCountsAsACredentialWhenTheURLMoves(t *testing.T) {
	stored := endpoint(t, `{"signature": {"header": "X-Mac", "secret": "s"}}`)
	require.True(t, MovesCredentials(stored, "https://b.test/"))
	require.False(t, MovesCredentials(stored, "https://a.test/other"))
}

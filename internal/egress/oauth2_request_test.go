package egress

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/http/httpguts"
)

func TestTokenResponses(t *testing.T) {
	sent := time.Unix(0, 0)
	for body, used := range map[string]time.Duration{
		`{"access_token":"t","expires_in":70}`:                     time.Minute,
		`{"access_token":"t","expires_in":"70","token_type":null}`: time.Minute,
		`{"accessToken":"t","expiresIn":70.0}`:                     time.Minute,
		"\uFEFF" + `{"access_token":"t\n","expires_in":70}`:        time.Minute,
		"access_token=t&expires_in=70\n":                           time.Minute,
		`{"access_token":"t","expires_in":4}`:                      2 * time.Second,
		`{"access_token":"t","expires_in":-1,"error":{}}`:          defaultTokenLifetime - renewalMargin,
		`{"access_token":"t","scope":["a"]}`:                       defaultTokenLifetime - renewalMargin,
		`{"access_token":"t","expires_in":1e400}`:                  maxTokenLifetime - renewalMargin,
	} {
		require.Equal(t, &accessToken{"t", sent.Add(used)}, parseTokenResponse(201, []byte(body), sent).token, body)
	}
	for body, problem := range map[string]string{
		`{"error":"invalid_client"}`: "200 invalid_client", `{"error":"hunter2"}`: "no access_token",
		`{"access_token":"a\r\nb"}`: "control character", "<html>": "no access_token",
	} {
		require.Contains(t, parseTokenResponse(200, []byte(body), sent).problem, problem)
	}
}

func FuzzTokenResponse(f *testing.F) {
	f.Add(200, `{"access_token":"Bearer t","expires_in":"3.5"}`)
	f.Add(200, "access_token=t&expires_in=NaN")
	f.Add(401, `{"error":"invalid_client"}`)
	f.Fuzz(func(t *testing.T, status int, body string) {
		sent := time.Unix(0, 0)
		response := parseTokenResponse(status, []byte(body), sent)
		if response.token == nil {
			require.NotEmpty(t, response.problem)
			return
		}
		value := bearerValue(response.token.value)
		require.True(t, httpguts.ValidHeaderFieldValue(value) && strings.HasPrefix(value, "Bearer "), value)
		require.WithinRange(t, response.token.renewAt, sent, sent.Add(maxTokenLifetime))
	})
}

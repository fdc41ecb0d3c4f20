package egress

import (
	"bufio"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func endpoint(t *testing.T, json string) *pb.Endpoint {
	e := &pb.Endpoint{}
	require.NoError(t, protojson.Unmarshal([]byte(json), e))
	if e.GetUrl() == "" {
		e.Url = "https://a.test/"
	}
	return e
}

func TestURLsAreOnlyMinimallyNormalized(t *testing.T) {
	for given, want := range map[string]string{
		"https://a.test/x?p=576%3Ax&p=577%3Ay&sp=%2Ftriggers%2Frun": "",
		"https://A.test:443//a/../%2f/{b}|100%?":                    "",
		"https://u:p%40ss@a.test":                                   "",
		"https://[2a00::1]:8443?q":                                  "",
		"\t HTTPS://a.test/x#part\r\n":                              "https://a.test/x",
		"https://Blåbær.test:1/æ%20?ø":                              "https://xn--blbr-roah.test:1/%C3%A6%20?%C3%B8",
	} {
		if want == "" {
			want = given
		}
		e := &pb.Endpoint{Url: given}
		require.NoError(t, NewGuard(nil, nil).CheckEndpoint(e, true), given)
		require.Equal(t, want, e.GetUrl())
	}
}

func TestBadURLs(t *testing.T) {
	for want, urls := range map[string][]string{
		"is required":     {"", " "},
		"must begin with": {"a.test/x", "ftp://a.test", "https:/a.test"},
		"no valid host": {
			"https://", "https://:1", "https://a..test", `https://a.test\x`, "https://a%2e.test", "https://u:hunter2@",
		},
		"port":              {"https://a.test:0", "https://a.test:65536", "https://a.test:+1"},
		"control character": {"https://a.test/\r\nX: y", "https://a.test/\x00"},
		"space":             {"https://a.test/a b"},
		"percent-encoded":   {"https://u:hunter2%@a.test", "https://u:hunter2/x@a.test", "https://u:hunter2#x@a.test"},
		"brackets":          {"https://[fe80::1%25eth0]", "https://[1.2.3.4]", "https://[::1"},
		"must be HTTPS":     {"http://a.test", "http://11.0.0.1"},
		"--allow-net": {
			"https://127.0.0.1", "https://[::1]", "https://[::ffff:127.0.0.1]", "https://[::ffff:7f00:1]",
			"https://u:hunter2@10.0.0.1",
			"https://2130706433", "https://0x7f000001", "https://0177.0.0.1", "https://127.1", "https://127.0.0.1.",
			"https://0X7F.1", "https://１２７。0.0.1",
		},
	} {
		for _, given := range urls {
			err := NewGuard(nil, nil).CheckEndpoint(&pb.Endpoint{Url: given}, true)
			require.ErrorContains(t, err, want, given)
			require.True(t, apierr.Is(err, apierr.KindInvalid), given)
			require.NotContains(t, err.Error(), "hunter2")
		}
	}
	require.NoError(t, NewGuard(nil, nil).CheckEndpoint(&pb.Endpoint{Url: "http://a.test"}, false))
	require.NoError(t, NewGuard(prefixes("10.0.0.0/8"), nil).CheckEndpoint(&pb.Endpoint{Url: "http://a.test"}, true),
		"its address will tell")
}

func TestLimits(t *testing.T) {
	for field, sized := range map[string]func(extra int) *pb.Endpoint{
		"url: over the limit of 8 KiB": func(extra int) *pb.Endpoint {
			return &pb.Endpoint{Url: "https://a.test/" + strings.Repeat("x", 8192-15+extra)}
		},
		"headers: over the limit of 8 KiB": func(extra int) *pb.Endpoint {
			return &pb.Endpoint{Url: "https://a.test", Headers: map[string]string{"X": strings.Repeat("x", 8191+extra)}}
		},
		"headers: over the limit of 32 headers": func(extra int) *pb.Endpoint {
			e := &pb.Endpoint{Url: "https://a.test", Headers: map[string]string{}}
			for i := range 32 + extra {
				e.Headers[fmt.Sprint("X-", i)] = ""
			}
			return e
		},
	} {
		require.NoError(t, NewGuard(nil, nil).CheckEndpoint(sized(0), true))
		require.EqualError(t, NewGuard(nil, nil).CheckEndpoint(sized(1), true), field)
	}
}

func TestBadHeadersAndCredentials(t *testing.T) {
	for _, c := range []struct{ json, want string }{
		{`{"headers": {"X": "hunter2\r\nY: z"}}`, "headers: the value of X has a control character"},
		{`{"headers": {"X: hunter2": ""}}`, "headers: a name may hold"},
		{`{"headers": {"content-LENGTH": "1"}}`, "headers: content-LENGTH is set by Ringback"},
		{`{"headers": {"X": "1", "x": "2"}}`, "headers: x is given twice"},
		{`{"headers": {"AUTHORIZATION": "a"}, "auth": {"bearer": "b"}}`, "auth: the credentials in headers"},
		{`{"url": "https://u:hunter2@a.test", "auth": {"bearer": "b"}}`, "auth: the credentials in url"},
		{`{"auth": {"bearer": "hunter2\nX: y"}}`, "auth.bearer: has a control character"},
		{`{"auth": {"bearer": ""}}`, "auth.bearer: is required"},
		{`{"auth": {"bearer": "********"}}`, "auth.bearer: holds the mask"},
		{`{"url": "https://u:********@a.test"}`, "url: holds the mask"},
		{`{"auth": {"basic": {"username": "a:b"}}}`, "auth.basic.username: cannot hold a colon"},
		{
			`{"auth": {"oauth2": {"token_url": "https://10.0.0.1"}}}`,
			"auth.oauth2.token_url: 10.0.0.1 is not a public address",
		},
		{`{"auth": {"oauth2": {"token_url": "http://a.test"}}}`, "auth.oauth2.token_url: must be HTTPS"},
		{
			`{"auth": {"oauth2": {"token_url": "https://a.test", "client_id": "a"}}}`,
			"auth.oauth2.client_secret: is required",
		},
		{
			`{"auth": {"mtls": {"certificate": "a", "private_key": "hunter2"}}}`,
			"auth.mtls: certificate and private_key must be a matching pair",
		},
		{
			`{"auth": {"mtls": {"certificate": "-----BEGIN PRIVATE KEY-----hunter2"}}}`,
			"auth.mtls.certificate: holds a private key",
		},
		{`{"url": "http://a.test", "auth": {"mtls": {}}}`, "auth.mtls: needs an HTTPS URL"},
	} {
		err := NewGuard(nil, nil).CheckEndpoint(endpoint(t, c.json), false)
		require.ErrorContains(t, err, c.want)
		require.NotContains(t, err.Error(), "hunter2")
	}
}

func TestMaskAndUnmask(t *testing.T) {
	for _, json := range []string{
		`{"url": "https://shown:hunter2%40@a.test/@shown"}`,
		`{"url": "https://hunter2@a.test/shown"}`,
		`{"url": "https://hunter2:@a.test/shown"}`,
		`{"headers": {"aUTHORIZATION": "hunter2", "X-Api-Key": "hunter2", "Cookie": "hunter2", "X-Region": "shown"}}`,
		`{"auth": {"bearer": "hunter2"}, "secret": "shown"}`,
		`{"auth": {"basic": {"username": "shown", "password": "hunter2"}}}`,
		`{"auth": {"basic": {"username": "hunter2"}}}`,
		`{"auth": {"oauth2": {"client_id": "shown", "client_secret": "hunter2"}}}`,
		`{"auth": {"mtls": {"certificate": "shown", "private_key": "hunter2"}}}`,
	} {
		e := endpoint(t, json)
		Mask(e)
		require.NotContains(t, e.String(), "hunter2")
		require.Equal(t, strings.Count(json, "shown"), strings.Count(e.String(), "shown"))
		Unmask(e, endpoint(t, json))
		require.True(t, proto.Equal(endpoint(t, json), e), e)
	}
}

func TestUnmaskMovesNoSecretToAnotherField(t *testing.T) {
	stored := endpoint(t, `{"url": "https://u:hunter2@a.test", "headers": {"X-Key": "hunter2"},
		"auth": {"basic": {"username": "u", "password": "hunter2"}}}`)
	updated := endpoint(t, `{"url": "https://********@a.test", "headers": {"X-Plain": "********"},
		"auth": {"basic": {"username": "********"}}}`)
	Unmask(updated, stored)
	require.NotContains(t, updated.String(), "hunter2")
}

// FuzzURL checks that normalizing an accepted URL again changes nothing, that net/url finds the same host in it, and
// that it produces a valid request.
func FuzzURL(f *testing.F) {
	f.Add(" HTTPS://u:p%40ss@Blåbær.test:1/æ%20?ø#x")
	f.Add("http://[::ffff:1.2.3.4]:80//x")
	f.Add("http://0x7f.1")
	f.Fuzz(func(t *testing.T, given string) {
		to, err := parseURL(given)
		if err != nil {
			return
		}
		again, err := NormalizeURL(to.String())
		require.NoError(t, err)
		require.Equal(t, to.String(), again)

		to.rest = "/" + url.PathEscape(to.rest) // The standard parsers refuse a stray percent sign.
		parsed, err := url.Parse(to.String())
		require.NoError(t, err)
		require.Equal(t, to.authority, parsed.Host)
		request, err := http.ReadRequest(bufio.NewReader(strings.NewReader(head(nil, to) + "\r\n")))
		require.NoError(t, err)
		require.Equal(t, to.authority, request.Host)
		require.Regexp(t, `^[!-~]+$`, again)
	})
}

package egress

import (
	"bufio"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func parseResponse(raw string) (Response, bool, error) {
	return readResponse(bufio.NewReader(io.LimitReader(strings.NewReader(raw), maxResponseBytes)), func() {})
}

const (
	okLine  = "HTTP/1.1 200 OK\r\n"
	okBody  = "Content-Length: 2\r\n\r\nok"
	chunked = "Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n"
)

func wellFormedResponses() []string {
	return []string{
		okLine + okBody,
		okLine + "Content-Length: 2\r\n" + okBody,
		okLine + chunked + "0\r\nTrailer: a\r\n\r\n",
		"HTTP/1.1 200\nContent-Length: 2\n\nok",
		"HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\n" + okBody,
		"HTTP/1.1 100 Continue\r\n\r\n" + okLine + okBody,
	}
}

// responsesThatEndTheConnection maps responses with the status 200 to the part of the body that can be read.
func responsesThatEndTheConnection() map[string]string {
	return map[string]string{
		okLine + "no colon\r\n" + okBody:                         "ok",
		okLine + "Bad Name: a\r\n" + okBody:                      "ok",
		okLine + " leading: space\r\n" + okBody:                  "ok",
		okLine + "X: a\x00b\r\n" + okBody:                        "ok",
		okLine + "Content-Length: 3\r\n" + okBody:                "ok",
		okLine + "Content-Length: -2\r\n\r\nok":                  "ok",
		okLine + "Content-Length: 9\r\n\r\nok":                   "ok",
		okLine + "Content-Length: 1\r\n\r\nok":                   "o",
		okLine + "Transfer-Encoding: identity\r\n" + okBody:      "ok",
		okLine + "Content-Length: 2\r\n" + chunked + "0\r\n\r\n": "ok",
		okLine + chunked + "zz\r\n":                              "ok",
		okLine + chunked + "0\r\nbad trailer\r\n\r\n":            "ok",
		okLine + "Connection: close\r\n" + okBody:                "ok",
		"HTTP/1.0 200 OK\r\n" + okBody:                           "ok",
		"\r\n" + okLine + okBody:                                 "ok",
		"HTTP/1.1 100 Continue\r\nbad\r\n\r\n" + okLine + okBody: "ok",
		okLine + strings.Repeat("X: y\r\n", maxResponseBytes/4):  "",
		okLine + "X: cut short":                                  "",
		"HTTP/1.1 200 OK":                                        "",
	}
}

func TestOnlyAWellFormedResponseKeepsItsConnection(t *testing.T) {
	for _, raw := range wellFormedResponses() {
		response, reusable, err := parseResponse(raw)
		require.NoError(t, err, "%q", raw)
		require.Equal(t, "200 ok true", fmt.Sprintf("%d %s %t", response.Status, response.Body, reusable), "%q", raw)
	}
	for raw, body := range responsesThatEndTheConnection() {
		response, reusable, err := parseResponse(raw)
		require.NoError(t, err, "%.80q", raw)
		require.Equal(t, "200 "+body+" false", fmt.Sprintf("%d %s %t", response.Status, response.Body, reusable),
			"%.80q", raw)
	}
	_, reusable, _ := parseResponse("HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n")
	require.False(t, reusable, "the body may still come")
}

func TestAnInvalidStatusLineIsAnError(t *testing.T) {
	for _, line := range []string{
		"", "200 OK", "HTTP/1.1", "HTTP/1.1 20", "HTTP/1.1 2000", "HTTP/1.1 099", "HTTP/1.1 +20", "HTTP/x 200",
		"220 mail.example.org ESMTP", "HTTP/1.1 100 Continue",
	} {
		_, _, err := parseResponse(line + "\r\n\r\n")
		require.Error(t, err, line)
	}
}

func compress(format, text string) string {
	var out bytes.Buffer
	var writer io.WriteCloser = gzip.NewWriter(&out)
	switch format {
	case "zlib":
		writer = zlib.NewWriter(&out)
	case "flate":
		writer, _ = flate.NewWriter(&out, flate.BestCompression)
	}
	_, _ = io.WriteString(writer, text)
	_ = writer.Close()
	return out.String()
}

func TestCompressedBodies(t *testing.T) {
	text := strings.Repeat("the database is down. ", 9)
	zipped := compress("gzip", text)
	for _, c := range []struct{ header, body, want string }{
		{"Content-Encoding: gzip", zipped, text},
		{"content-encoding: X-GZIP", zipped, text},
		{"Content-Encoding: gzip", zipped[:len(zipped)-6], text},
		{"Content-Encoding: gzip, gzip", compress("gzip", zipped), text},
		{"Transfer-Encoding: gzip", zipped, text},
		{"Content-Encoding: deflate", compress("zlib", text), text},
		{"Content-Encoding: deflate", compress("flate", text), text},
		{"Content-Encoding: gzip", text, text},
		{"Content-Encoding: deflate", text, text},
		{"Content-Encoding: UTF-8", text, text},
		{"Content-Encoding: br", "\x8b\xff", "(The body is compressed with br, which Ringback does not decompress.)"},
		{"Content-Encoding: gzip", compress("gzip", strings.Repeat("a", 4<<20)), strings.Repeat("a", maxStoredBody)},
	} {
		response, _, err := parseResponse("HTTP/1.1 500 Oops\r\n" + c.header + "\r\n\r\n" + c.body)
		require.NoError(t, err)
		require.Equal(t, c.want, string(response.Body), c.header)
	}
}

// FuzzResponse checks the bounds, and that a connection is reused only if net/http agrees on where the response ends.
func FuzzResponse(f *testing.F) {
	for _, raw := range wellFormedResponses() {
		f.Add(raw)
	}
	for raw := range responsesThatEndTheConnection() {
		f.Add(raw[:min(len(raw), 200)])
	}
	f.Add(okLine + "Content-Encoding: gzip\r\n\r\n" + compress("gzip", "text"))
	f.Add(okLine + "Content-Encoding: deflate, br\r\n\r\n" + compress("flate", "text"))
	f.Fuzz(func(t *testing.T, raw string) {
		response, reusable, err := parseResponse(raw)
		if strings.HasPrefix(raw, okLine) {
			require.Equal(t, http.StatusOK, response.Status)
		}
		if err != nil {
			require.False(t, reusable)
			return
		}
		require.True(t, response.Status == 101 || response.Status >= 200 && response.Status <= 999, response.Status)
		require.LessOrEqual(t, len(response.Body), maxStoredBody)

		in := bufio.NewReaderSize(strings.NewReader(raw), len(raw))
		strict, err := http.ReadResponse(in, nil)
		if !reusable || err != nil || strict.StatusCode < 200 || len(raw) >= 4096 {
			return
		}
		defer strict.Body.Close()
		require.Equal(t, strict.StatusCode, response.Status)
		if _, err := io.Copy(io.Discard, strict.Body); err == nil && strict.ProtoAtLeast(1, 1) {
			require.Zero(t, in.Buffered())
		}
	})
}

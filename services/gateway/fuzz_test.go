package gateway

import (
	"bufio"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
)

// FuzzRequest passes one request to every function that parses paths, queries or forms.
func FuzzRequest(f *testing.F) {
	f.Add("/0000-0002-1825-0097/webhook/https%3A%2F%2Fexample.org%2F?a=b;c", "", "usr=u&pwd=p%40\r\n")
	f.Add("/v1/tenants/a/events?type=t&subjects=s&occurred_at=2026-03-03", "multipart/form-data; boundary=b",
		"--b\r\nContent-Disposition: form-data; name=\"usr\"\r\n\r\nu\r\n--b--\r\n")
	f.Fuzz(func(t *testing.T, target, contentType, body string) {
		head := "POST " + target + " HTTP/1.1\r\nHost: h\r\nContent-Type: " + contentType + "\r\n\r\n"
		read, err := http.ReadRequest(bufio.NewReader(strings.NewReader(head)))
		if err != nil {
			return
		}
		r, err := http.NewRequestWithContext(t.Context(), read.Method, "/", strings.NewReader(body))
		require.NoError(t, err)
		r.URL, r.Header = read.URL, read.Header

		if orcid, hook, ok := splitHookPath(r.URL); ok {
			require.True(t, strings.HasSuffix(pathAsSent(r.URL), orcid+"/webhook/"+hook))
		}
		if event, err := eventFromQuery(r); err == nil {
			_, err = proto.Marshal(event)
			require.NoError(t, err)
		}
		if params, err := readForm(r, bodyLimit{"form", "1 KiB", 1 << 10}); err == nil {
			require.LessOrEqual(t, len(body), 1<<10)
			for _, values := range metadataOf(r, params.credentials(r)) {
				require.True(t, isValidMetadata(values[0]))
			}
		}
	})
}

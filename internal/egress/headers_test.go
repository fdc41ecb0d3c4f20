package egress_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestRecordedHeadersAreMaskedAndBounded(t *testing.T) {
	response := egress.Response{Header: http.Header{
		"Set-Cookie": {"a=1", "b=2"}, "X-Api-Key": {"k"}, "Www-Authenticate": {"Bearer"}, "Vary": {"A", "B"},
		"Location": {"https://user:hunter2@example.org/"}, "X-Latin": {"caf\xe9"}, "A-Long": {strings.Repeat("x", 2000)},
	}}
	require.Equal(t, map[string]string{
		"Set-Cookie": "********", "X-Api-Key": "********", "Www-Authenticate": "Bearer", "Vary": "A, B",
		"Location": "https://user:********@example.org/", "X-Latin": "caf\uFFFD",
	}, response.RecordedHeaders())
}

func TestPreviewMasksEveryKindOfCredential(t *testing.T) {
	const url = "https://example.org/in"
	for want, endpoint := range map[string]*pb.Endpoint{
		"Basic ********":  {Url: "https://user:hunter2@example.org/in"},
		"Bearer ********": {Url: url, Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "hunter2"}}},
		"********":        {Url: url, Headers: map[string]string{"Authorization": "hunter2 hunter2"}},
	} {
		request := profile.Request{Headers: []profile.Header{{Name: "webhook-signature", Value: "v1,x"}}, Body: []byte("{}")}
		preview, err := egress.Preview(endpoint, request)
		require.NoError(t, err)
		require.Equal(t, url, preview.GetUrl())
		require.Equal(t, map[string]string{
			"Host": "example.org", "User-Agent": "Ringback", "Content-Length": "2",
			"Authorization": want, "webhook-signature": "********",
		}, preview.GetHeaders())
	}
}

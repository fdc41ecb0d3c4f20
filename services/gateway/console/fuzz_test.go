package console

import (
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzEndpointForm(f *testing.F) {
	f.Add("url=https://example.org&profile=DPS&headers=A:+b%0D%0AC:d&subjects=s%0At" +
		"&auth=basic&timeout=5s&retry_delays=1s,+7d&max_in_flight=3&rate_per_second=.5")
	f.Add("certificate=a%0D%0Ab&private_key=c&had_certificate=1")
	f.Fuzz(func(t *testing.T, posted string) {
		values, _ := url.ParseQuery(posted)
		endpoint, err := readEndpointForm(values).endpoint()
		if err != nil {
			return
		}
		for name, value := range endpoint.GetHeaders() {
			require.NotContains(t, name+value, "\n")
		}
		require.NotContains(t, endpoint.GetSubjects(), "")
		for _, delay := range endpoint.GetPolicy().GetRetryDelays() {
			require.NoError(t, delay.CheckValid())
		}
	})
}

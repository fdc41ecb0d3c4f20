package broker

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// FuzzNames covers all that turns text into a subject's token, or a subject or a URL back into its parts.
func FuzzNames(f *testing.F) {
	f.Add(Lane{OfHost, 5, 6}.subject())
	f.Add("nats://user:private@a:1, b")
	f.Add("a.* >\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		require.Regexp(t, `^[-_0-9A-Za-z]+$`, Digest(text))
		if lane, ok := parseLane(text); ok {
			require.Equal(t, 4, strings.Count(lane.subject(), "."))
		}
		hosts, _ := hostsOf(text)
		require.NotContains(t, strings.Join(hosts, ""), "@")
	})
}

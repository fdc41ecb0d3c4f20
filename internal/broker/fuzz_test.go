package broker

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// FuzzNames covers the functions that turn text into a subject token, or a list of URLs into hosts.
func FuzzNames(f *testing.F) {
	f.Add("nats://user:private@a:1, b")
	f.Add("a.* >\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		require.Regexp(t, `^[-_0-9A-Za-z]+$`, Digest(text))
		hosts, _ := parseHosts(text)
		require.NotContains(t, strings.Join(hosts, ""), "@")
	})
}

package console

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestIsolate(t *testing.T) {
	for text, want := range map[string]string{
		"<b>":                   "&lt;b&gt;",
		"\u202Eabc":             "\u202Eabc",
		"\u2069\u202Eabc":       "\u202Eabc",
		"a\u2029\u202Ebc":       "a \u202Ebc",
		"\u2067a\u2066b\u2069c": "\u2067a\u2066b\u2069c\u2069",
	} {
		require.EqualValues(t, "<bdi>"+want+"</bdi>", isolate(text))
	}
}

package publish

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/storedpb"
)

// depthOf computes the nesting depth with encoding/json, as an independent check of checkNesting.
func depthOf(document []byte) (deepest int) {
	tokens, depth := json.NewDecoder(bytes.NewReader(document)), 0
	tokens.UseNumber()
	for {
		switch token, err := tokens.Token(); {
		case err != nil:
			return deepest
		case token == json.Delim('[') || token == json.Delim('{'):
			depth++
			deepest = max(deepest, depth)
		case token == json.Delim(']') || token == json.Delim('}'):
			depth--
		}
	}
}

func FuzzBody(f *testing.F) {
	for _, depth := range []int{0, maxNesting - 1, maxNesting} {
		f.Add([]byte(strings.Repeat("[", depth)+`{"\"[":"\\","b":"[["}`+strings.Repeat("]", depth)),
			"application/json; charset=utf-8")
	}
	f.Add([]byte("\xff\xfe1\x00"), "")
	f.Add([]byte("\uFEFF1"), "text/plain")
	f.Fuzz(func(t *testing.T, body []byte, contentType string) {
		event := &storedpb.Event{Body: bytes.Clone(body), ContentType: contentType}
		err := readBody(event)
		if !event.GetJson() || json.Valid(body) {
			require.Equal(t, body, event.GetBody(), "bytes are bytes")
		}
		if event.GetJson() {
			require.True(t, json.Valid(event.GetBody()) && utf8.Valid(event.GetBody()))
			require.Equal(t, depthOf(event.GetBody()) > maxNesting, err != nil, err)
		}
	})
}

// FuzzValidJSON checks that the faster validator accepts exactly what encoding/json accepts.
func FuzzValidJSON(f *testing.F) {
	for _, seed := range []string{`{"a":1,"a":2}`, `"\ud800"`, `[1,]`, `1 2`, ` 1e999 `, "\"\t\"", `01`, `-`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		document := []byte("[" + text + "]")
		if utf8.Valid(document) && !bytes.Contains(document, []byte{0}) { // A NUL byte could suggest UTF-16.
			accepted, err := plainJSON(document)
			require.Equal(t, json.Valid(document), err == nil)
			require.Equal(t, err == nil, accepted != nil)
		}
	})
}

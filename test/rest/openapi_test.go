package rest

import (
	"encoding/json"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// document is the parsed OpenAPI document. It records which operations have been called.
type document struct {
	Paths       map[string]map[string]*operation
	Definitions map[string]*schema
}

type operation struct {
	Parameters []struct{ Name, In string }
	Responses  map[string]struct{ Schema *schema }

	called bool
}

type schema struct {
	Ref                  string `json:"$ref"`
	Type                 string
	Enum                 []any
	Items                *schema
	Properties           map[string]*schema
	AdditionalProperties *schema
}

func readDocument(t *testing.T, sys *harness.System) *document {
	response, doc := sys.Client("").REST(t, "GET", "/openapi.json", ""), new(document)
	require.Equal(t, 200, response.Status)
	require.NoError(t, json.Unmarshal(response.Body, doc))
	return doc
}

// operation returns the operation that matches a request, and requires it to declare the request's query parameters.
func (d *document) operation(t *testing.T, method, target string) *operation {
	t.Helper()
	route, query, _ := strings.Cut(target, "?")
	for template, methods := range d.Paths {
		op := methods[strings.ToLower(method)]
		pattern := "^" + regexp.MustCompile(`{\w+}`).ReplaceAllString(template, "[^/:]+") + "$"
		if op == nil || !regexp.MustCompile(pattern).MatchString(route) {
			continue
		}
		for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
			name, _, _ := strings.Cut(pair, "=")
			require.Contains(t, op.Parameters, struct{ Name, In string }{name, "query"}, template)
		}
		op.called = true
		return op
	}
	t.Fatalf("the document has no %s %s", method, route)
	return nil
}

// requireMatchesSchema requires value to match s. Unlike JSON Schema, it also rejects fields that s does not list.
func (d *document) requireMatchesSchema(t *testing.T, s *schema, value any, at string) {
	t.Helper()
	require.NotNil(t, s, "%s is not in the document", at)
	if s.Ref != "" {
		d.requireMatchesSchema(t, d.Definitions[path.Base(s.Ref)], value, at)
		return
	}
	if s.Type == "" {
		return
	}
	switch value := value.(type) {
	case object:
		require.Equal(t, "object", s.Type, at)
		for name, field := range value {
			if s.AdditionalProperties != nil {
				d.requireMatchesSchema(t, s.AdditionalProperties, field, at+"."+name)
			} else if s.Properties != nil {
				d.requireMatchesSchema(t, s.Properties[name], field, at+"."+name)
			}
		}
	case []any:
		require.Equal(t, "array", s.Type, at)
		for _, item := range value {
			d.requireMatchesSchema(t, s.Items, item, at+"[]")
		}
	case string:
		require.Equal(t, "string", s.Type, at)
		require.True(t, s.Enum == nil || slices.Contains(s.Enum, any(value)), "%s is %s", at, value)
	case bool:
		require.Equal(t, "boolean", s.Type, at)
	default:
		require.Contains(t, []string{"integer", "number"}, s.Type, at)
	}
}

func (d *document) uncalled() (left []string) {
	for _, template := range slices.Sorted(maps.Keys(d.Paths)) {
		for method, op := range d.Paths[template] {
			if !op.called {
				left = append(left, method+" "+template)
			}
		}
	}
	return left
}

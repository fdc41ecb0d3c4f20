package expr_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/expr"
)

const order = `{"id": 9007199254740993, "max": 18446744073709551615, "huge": 123456789012345678901234567890,
	"n": 2, "cents": 1234567, "name": " Ada <&> ", "tags": ["b", "a", "b"], "items": [{"p": 2}, {"p": 1.5}]}`

func transform(source, body string) (expr.Output, error) {
	compiled, err := expr.NewCompiler().Transform(source)
	if err != nil {
		return expr.Output{}, err
	}
	return compiled.Eval(expr.Input{ID: "dlv_1", Type: "t", Timestamp: time.Unix(1, 0), Body: []byte(body)})
}

// transformValues maps expressions to their values as JSON, for the body order.
func transformValues() map[string]string {
	return map[string]string{
		`[body.id, body.max, body.huge, body.id + 1]`: `[9007199254740993,18446744073709551615,` +
			`123456789012345678901234567890,9007199254740994]`,

		`string(body.huge)`: `"123456789012345678901234567890"`,

		`"%% %.1f %d %s %d".format([1.5, body.huge, body.huge, body.id])`: `"% 1.5 123456789012345678901234567890 ` +
			`123456789012345678901234567890 9007199254740993"`,

		`json.encode({"id": body.id})`:                                                        `"{\"id\":9007199254740993}"`,
		`[body.huge > 5, body.huge == body.huge]`:                                             `[true,true]`,
		`[body.cents, body.cents / 100, string(body.cents)]`:                                  `[1234567,12345.67,"1234567"]`,
		`"%s: %.2f, %d".format([type, body.cents / 100, body.n])`:                             `"t: 12345.67, 2"`,
		`"%.1f".format([1.25 + 1])`:                                                           `"2.2"`,
		`body.name.trim().upperAscii().replace("<", "[")`:                                     `"ADA [&>"`,
		`[body.name.substring(1, body.n), body.name.charAt(body.n), body.name.indexOf("d")]`:  `["A","d",2]`,
		`body.tags.distinct().sort().join("+").split("+").reverse()`:                          `["b","a"]`,
		`body.items.sortBy(i, i.p).map(i, i.p).slice(0, body.n)`:                              `[1.5,2]`,
		`[lists.range(body.n), [[1], [2]].flatten(), strings.quote("a")]`:                     `[[0,1],[1,2],"\"a\""]`,
		`[base64.encode(bytes(type)), string(base64.decode("dA==")), b"t"]`:                   `["dA==","t","dA=="]`,
		`{?"a": body.?missing, ?"b": body.?n, "c": body.?x.y.orValue(0), "d": body.tags[?9]}`: `{"b":2,"c":0,"d":null}`,
		`[body.tags.first().value(), optional.unwrap([body.?n, body.?x])]`:                    `["b",[2]]`,
		`[timestamp, timestamp.getFullYear(), duration("90s"), id, {1: null}]`: `["1970-01-01T00:00:01.000000Z",1970,` +
			`"90s","dlv_1",{"1":null}]`,
	}
}

func TestTransformValues(t *testing.T) {
	t.Parallel()
	for source, want := range transformValues() {
		out, err := transform(`{"body": [`+source+`]}`, order)
		require.NoError(t, err, source)
		require.Equal(t, "["+want+"]", string(out.Body), source)
	}
}

func TestTransformContentTypes(t *testing.T) {
	t.Parallel()
	for source, want := range map[string][2]string{
		`{"body": null}`:                              {"null", "application/json"},
		`{"body": "a=b"}`:                             {"a=b", "text/plain; charset=utf-8"},
		`{"body": json.encode([1])}`:                  {"[1]", "application/json"},
		`{"body": b"\x00"}`:                           {"\x00", "application/octet-stream"},
		`{"body": "a,b", "content_type": "text/csv"}`: {"a,b", "text/csv"},
	} {
		out, err := transform(source, "{}")
		require.NoError(t, err, source)
		require.Equal(t, want, [2]string{string(out.Body), out.ContentType}, source)
	}
}

func TestTransformErrors(t *testing.T) {
	t.Parallel()
	for source, want := range map[string]string{
		`"text"`:                              "must return a map",
		`body.name`:                           "must return a map",
		`{"text": type}`:                      `put the request's fields inside "body"`,
		`body`:                                `has the key "cents"`,
		`{"headers": {}}`:                     "has no body",
		"{\n\"body\": nope}":                  "at line 2, column 9: undeclared reference",
		`{"body": body.n / 0.0}`:              "division by zero",
		`{"body": type(1)}`:                   "no form in JSON",
		`{"body": 1, "headers": body.tags}`:   "headers must be a map",
		`{"body": 1, "headers": {"A": [1]}}`:  "must be a string or a number",
		`{"body": 1, "content_type": body.n}`: "content_type must be a string",
		`{"body": body.n.sort()}`:             "no such overload",
		`{"body": "` + strings.Repeat("a", 17<<10) + `"}`: "16 KiB",
	} {
		_, err := transform(source, order)
		require.ErrorContains(t, err, want, source)
	}
}

func TestTransformIsBounded(t *testing.T) {
	t.Parallel()
	text := `{"s": "` + strings.Repeat("a", 10_000) + `", "l": [` + strings.Repeat("1,", 1000) + `1]}`
	doubled := "[body.l]" + strings.Repeat(".map(x, x + x)", 30) + "[0]"
	for _, source := range []string{
		`body.s.replace("a", body.s)`, `body.s.replace("", body.s)`, `body.s.split("").join(body.s)`,
		`body.s.indexOf(body.s.substring(5000) + "b")`, `body.l.map(x, body.s.upperAscii())`,
		`lists.range(999999).map(i, lists.range(999999))`, `lists.range(10000).distinct()`,
		`body.l.map(x, body.l).flatten()`, `"%s".format([body.l.map(x, body.s)])`,
		`json.encode(body.l.map(x, body.s))`,
		doubled + ".reverse()", doubled + ".sort()", `optional.of(` + doubled + `) == optional.of(` + doubled + `)`,
	} {
		_, err := transform(`{"body": `+source+`}`, text)
		require.ErrorContains(t, err, "the cost limit was exceeded", source)
	}
	for _, source := range []string{`body.l.map(x, body.s)`, `body.l.map(x, [body.l, body.l])`} {
		_, err := transform(`{"body": `+source+`}`, text)
		require.ErrorContains(t, err, "over the limit of 2 MiB", source)
	}
	text = `"` + strings.Repeat("a", 1_000_000) + `"`
	out, err := transform(`{"body": {"copy": body, "text": json.encode(body).upperAscii()}}`, text)
	require.NoError(t, err)
	require.Greater(t, len(out.Body), 2*len(text)-100)
}

func FuzzTransform(f *testing.F) {
	for source := range transformValues() {
		f.Add(`{"body": [`+source+`]}`, order)
	}
	compiler := expr.NewCompiler()
	f.Fuzz(func(t *testing.T, source, body string) {
		compiled, err := compiler.Transform(source)
		if err != nil {
			return
		}
		out, err := compiled.Eval(expr.Input{Body: []byte(body)})
		require.LessOrEqual(t, len(out.Body), expr.MaxOutput)
		if err == nil && out.ContentType == "application/json" && !strings.Contains(source, "content_type") {
			require.True(t, json.Valid(out.Body), "%s", out.Body)
		}
	})
}

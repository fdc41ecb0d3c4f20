package lenient_test

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// requireMessage compares a message with its strict JSON.
func requireMessage(t *testing.T, want string, got proto.Message) {
	t.Helper()
	strict := got.ProtoReflect().New().Interface()
	require.NoError(t, protojson.Unmarshal([]byte(want), strict))
	require.True(t, proto.Equal(strict, got), "got %v", got)
}

const strictEndpoint = `{"url": "https://example.org/æ", "profile": "PROFILE_NOTIFY", "event_types": ["a"],
	"raw_body": true,
	"headers": {"X-N": "1"}, "auth": {"bearer": "1234567890"}, "created_at": "2026-03-03T00:00:00Z",
	"policy": {"retry_delays": ["1.5s", "604800s"], "max_attempts": 0, "max_in_flight": 1000, "jitter": 0.5}}`

const looseEndpoint = `{"url": "https://example.org/\u00e6", "profile": "Notify", "eventTypes": ["a"],
	"rawBody": true, "filter": null,
	"headers": {"X-N": "1"}, "auth": {"bearer": "1234567890", "basic": null}, "created_at": "2026-03-03",
	"policy": {"retryDelays": ["1500ms", "7d"], "max_attempts": "0", "max_in_flight": 1e3,
		"jitter": "0.5"}}` + "\r\n\r\n"

func TestJSON(t *testing.T) {
	for _, input := range [][]byte{
		[]byte(strictEndpoint), []byte(looseEndpoint), []byte("\uFEFF" + looseEndpoint),
		utf16(t, looseEndpoint, unicode.LittleEndian, unicode.UseBOM),
	} {
		got := new(pb.Endpoint)
		require.NoError(t, lenient.JSON(input, got))
		requireMessage(t, strictEndpoint, got)
	}
	for text, into := range map[string]proto.Message{
		`{"events": [{"body": "AP/+", "size": "9007199254740993"}, {"body": "AP_-AA"}]}`: new(pb.PublishBatchRequest),

		`{"schema": {"<<": {}, "enum": [1.5, "1", "null", null, true, []]}, "example": "true"}`: new(pb.EventType),

		`{"update_mask": "url,policy.retryDelays"}`: new(pb.UpdateEndpointRequest),
	} {
		require.NoError(t, lenient.JSON([]byte(text), into))
		requireMessage(t, text, into)
	}
}

func TestJSONErrors(t *testing.T) {
	for text, want := range map[string]string{
		``:                                       "not valid JSON at line 1",
		"{\n \"url\": \"a\",\n}":                 "not valid JSON at line 3, column 1",
		`{} {}`:                                  "not valid JSON at line 1, column 4",
		"{\"url\": \"\xe6\"}":                    "not UTF-8 at line 1, column 10",
		`[]`:                                     "the document must be an object",
		`{"policy": {"retries": 3}}`:             "policy.retries: unknown field",
		`{"a\u001b[2J": 3}`:                      `"a\x1b[2J": unknown field`,
		`{"url": "a", "url": "b"}`:               "url: is given twice",
		`{"raw_body": true, "rawBody": true}`:    "rawBody: is given twice",
		`{"url": 5}`:                             "url: must be a string",
		`{"subjects": "a"}`:                      "subjects: must be a list",
		`{"subjects": ["a", null]}`:              "subjects[1]: must be a single value",
		`{"profile": "stripe"}`:                  `profile: "stripe" is not one of standard, dps`,
		`{"raw_body": "maybe"}`:                  "raw_body: must be true or false",
		`{"auth": {"bearer": "a", "basic": {}}}`: "auth.basic: cannot be given together with bearer",
		`{"auth": "hunter2"}`:                    "auth: must be an object",
		`{"policy": {"timeout": 30}}`:            `policy.timeout: "30" is not a duration`,
		`{"policy": {"max_attempts": 1.5}}`:      "policy.max_attempts: must be a whole number",
		`{"policy": {"max_attempts": 3e9}}`:      "policy.max_attempts: is out of range",
		`{"policy": {"jitter": "NaN"}}`:          "policy.jitter: must be a number",
		`{"created_at": "01/02/2026"}`:           `created_at: "01/02/2026" is not a time`,
	} {
		err := lenient.JSON([]byte(text), new(pb.Endpoint))
		require.ErrorContains(t, err, want, text)
		require.True(t, apierr.Is(err, apierr.KindInvalid), text)
		require.NotContains(t, err.Error(), "hunter2")
	}
}

func TestJSONLimits(t *testing.T) {
	nested := func(n int) []byte {
		return []byte(`{"example":` + strings.Repeat("[", n) + "1" + strings.Repeat("]", n) + "}")
	}
	require.NoError(t, lenient.JSON(nested(63), new(pb.EventType)))
	require.ErrorContains(t, lenient.JSON(nested(64), new(pb.EventType)), "64 levels")
	manyValues := `{"example": [` + strings.Repeat("0,", 250_000) + "0]}"
	require.ErrorContains(t, lenient.JSON([]byte(manyValues), new(pb.EventType)), "250,000")
}

func fromYAML(t *testing.T, text string, into proto.Message) error {
	var node yaml.Node
	require.NoError(t, yaml.Unmarshal([]byte(text), &node))
	return lenient.YAML(&node, into)
}

func TestYAML(t *testing.T) {
	got := new(pb.Endpoint)
	require.NoError(t, fromYAML(t, `
url: https://example.org/æ
profile: notify
event_types: a
raw_body: yes
headers: {X-N: 1}
auth: {bearer: 1234567890}
created_at: 2026-03-03
filter:
policy:
  <<: {jitter: 0.1, max_in_flight: 1000}
  retry_delays: [1.5s, 7d]
  max_attempts: 0
  jitter: 0.5
`, got))
	requireMessage(t, strictEndpoint, got)

	require.NoError(t, fromYAML(t, "# Nothing.\n", new(pb.Endpoint)))
	require.ErrorContains(t, fromYAML(t, "url: a\n\npolicy:\n  tiemout: 1s\n", new(pb.Endpoint)),
		"policy.tiemout: unknown field (line 4); the known ones are timeout, ")
	require.ErrorContains(t, fromYAML(t, "example: &a [*a]", new(pb.EventType)), "64 levels")
	require.ErrorContains(t, fromYAML(t, "policy: &a {<<: *a}", new(pb.Endpoint)), "64 levels")
}

func TestQuery(t *testing.T) {
	read := func(query string) (proto.Message, error) {
		values, err := url.ParseQuery(query)
		require.NoError(t, err)
		into := &pb.ListDeliveriesRequest{TenantId: "acme"}
		return into, lenient.Query(values, into)
	}
	got, err := read("states=pending,Shelved&states=expired&endpointIds=a,b" +
		"&from=2026-03-03T09:00:00+01:00&until=&page_size=5")
	require.NoError(t, err)
	requireMessage(t,
		`{"tenant_id": "acme", "states": [1, 3, 4], "endpoint_ids": ["a,b"],
		"from": "2026-03-03T08:00:00Z", "page_size": 5}`, got)

	for query, want := range map[string]string{
		"state=pending":   "state: unknown query parameter",
		"type=a&type=b":   "type: is given twice",
		"tenant_id=other": "tenant_id: is given twice",
		"reference=%ff":   "reference: is not UTF-8",
		"page_size=ten":   "page_size: must be a whole number",
	} {
		_, err := read(query)
		require.ErrorContains(t, err, want)
	}
}

func TestARangeFromADateToItselfIsThatDay(t *testing.T) {
	for until, want := range map[string]string{
		"2026-02-28": "2026-03-01T00:00:00Z", "2026-03-03": "2026-03-03T00:00:00Z",
		"2026-02-28T00:00:00Z": "2026-02-28T00:00:00Z",
	} {
		fromJSON, fromQuery := new(pb.ListDeliveriesRequest), new(pb.ListDeliveriesRequest)
		require.NoError(t, lenient.JSON([]byte(`{"until": "`+until+`", "from": "2026-02-28"}`), fromJSON))
		require.NoError(t, lenient.Query(url.Values{"from": {"2026-02-28"}, "until": {until}}, fromQuery))
		for _, got := range []proto.Message{fromJSON, fromQuery} {
			requireMessage(t, `{"from": "2026-02-28T00:00:00Z", "until": "`+want+`"}`, got)
		}
	}
}

// The decoder supports only the field kinds that the API uses. This test fails if the API gains another kind.
func TestEveryFieldOfTheAPICanBeRead(t *testing.T) {
	fields := 0
	protoregistry.GlobalTypes.RangeMessages(func(message protoreflect.MessageType) bool {
		if message.Descriptor().ParentFile().Package() != "ringback.v1" {
			return true
		}
		for i := range message.Descriptor().Fields().Len() {
			if field := message.Descriptor().Fields().Get(i); field.Message() == nil {
				fields++
				value := map[bool]string{true: "AA==", false: "1"}[field.Kind() == protoreflect.BytesKind]
				require.NoError(t, lenient.Query(url.Values{string(field.Name()): {value}}, message.New().Interface()),
					field.FullName())
			}
		}
		return true
	})
	require.Greater(t, fields, 100)
}

// FuzzJSON checks that input which both this package and protojson accept is decoded to the same message.
func FuzzJSON(f *testing.F) {
	f.Add(strictEndpoint)
	f.Add(looseEndpoint)
	f.Add(`{"schema": {"a": [1, null, {"b": true}]}, "example": 1e3}`)
	f.Add(`{"events": [{"body" : {"body": [1]}}, {"body": []}, {"body": "YQ=="}, {"body": null}]}`)
	f.Add(`{"from": "2026-03-03", "until": "2026-03-03"}`)
	f.Fuzz(func(t *testing.T, text string) {
		for _, got := range []proto.Message{
			new(pb.Endpoint), new(pb.EventType), new(pb.PublishBatchRequest), new(pb.ListDeliveriesRequest),
		} {
			strict := proto.Clone(got)
			if err := lenient.JSON([]byte(text), got); err != nil {
				require.True(t, apierr.Is(err, apierr.KindInvalid) || apierr.Is(err, apierr.KindTooLarge), err)
				continue
			}
			_, err := proto.Marshal(got)
			require.NoError(t, err)
			if protojson.Unmarshal([]byte(text), strict) == nil {
				require.True(t, proto.Equal(strict, got), "%v is not %v", got, strict)
			}
		}
	})
}

func FuzzYAML(f *testing.F) {
	f.Add("policy: &p {<<: {jitter: 1}, retry_delays: 1s}\nheaders: {a: b}")
	f.Add("example: &a [1, {b: *a}]")
	f.Fuzz(func(t *testing.T, text string) {
		var node yaml.Node
		if yaml.Unmarshal([]byte(text), &node) != nil {
			return
		}
		for _, into := range []proto.Message{new(pb.Endpoint), new(pb.EventType)} {
			if lenient.YAML(&node, into) == nil {
				_, err := proto.Marshal(into)
				require.NoError(t, err)
			}
		}
	})
}

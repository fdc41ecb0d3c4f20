package expr

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

const (
	maxTransformLength  = 16 << 10
	maxTransformNesting = 64

	mustBeMap = `must return a map, such as {"body": {"text": body.title}}, not a value of type %s`
)

func transformLanguage() language {
	return newLanguage("transform", "type, subjects, body, id, reference and timestamp", append(extensions(),
		cel.Variable("id", cel.StringType),
		cel.Variable("reference", cel.StringType),
		cel.Variable("timestamp", cel.TimestampType),
		cel.ParserRecursionLimit(maxTransformNesting),
	)...)
}

// A Transform is a compiled expression that turns an event into the body and headers of a request. It is safe for
// concurrent use.
type Transform struct {
	program     cel.Program
	headerNames []string
	// evaluating lets one evaluation run at a time. An expensive transform then takes at most one CPU from the other
	// endpoints, and only one decoded body is in memory for it.
	evaluating sync.Mutex
}

// Input holds the variables of a transform.
type Input struct {
	ID, Type, Reference string
	Subjects            []string
	Timestamp           time.Time
	Body                []byte // A JSON document.
}

// Output is the result of a transform. The headers have not been validated.
type Output struct {
	Body        []byte
	ContentType string
	Headers     map[string]string
}

// Transform compiles a transform. It returns an API error if the transform is invalid.
func (c *Compiler) Transform(source string) (*Transform, error) {
	if len(source) > maxTransformLength {
		return nil, apierr.TooLarge("transform", "16 KiB")
	}
	checked, err := c.transforms.check(source)
	if err != nil {
		return nil, err
	}
	if result := checked.OutputType(); result.Kind() != types.MapKind && result.Kind() != types.DynKind {
		return nil, apierr.Invalid("transform", mustBeMap, result)
	}
	fields, complete := literalFields(checked.NativeRep().Expr())
	if err := checkResultKeys(slices.Sorted(maps.Keys(fields))); complete && err != nil {
		return nil, apierr.Invalid("transform", "%v", err)
	}
	t := &Transform{}
	if headers := fields["headers"]; headers != nil {
		named, _ := literalFields(headers)
		t.headerNames = slices.Sorted(maps.Keys(named))
	}
	t.program, err = c.transforms.program(source)
	if err != nil {
		return nil, err
	}
	return t, nil
}

// literalFields returns the entries of a map literal that have constant keys, and reports whether e consists of only
// those.
func literalFields(e ast.Expr) (fields map[string]ast.Expr, complete bool) {
	fields = map[string]ast.Expr{}
	complete = e.Kind() == ast.MapKind
	for _, entry := range e.AsMap().Entries() {
		key, ok := entry.AsMapEntry().Key().AsLiteral().(types.String)
		complete = complete && ok
		if ok {
			fields[string(key)] = entry.AsMapEntry().Value()
		}
	}
	return fields, complete
}

func checkResultKeys(keys []string) error {
	for _, key := range keys {
		if key != "body" && key != "headers" && key != "content_type" {
			return fmt.Errorf("the result has the key %.100q, but can have only body, headers and content_type: "+
				`put the request's fields inside "body"`, key)
		}
	}
	if !slices.Contains(keys, "body") {
		return errors.New(`the result has no body: add one, or "body": body to send the published JSON`)
	}
	return nil
}

// HeaderNames returns the names of the headers that are written out in the source. Others may be computed.
func (t *Transform) HeaderNames() []string { return t.headerNames }

// Eval evaluates the transform. It returns an error if, for example, a field is missing or a limit is exceeded.
func (t *Transform) Eval(in Input) (Output, error) {
	t.evaluating.Lock()
	defer t.evaluating.Unlock()
	result, err := evaluate(t.program, map[string]any{
		"type": in.Type, "subjects": in.Subjects, "body": newBody(in.Body, true).value,
		"id": in.ID, "reference": in.Reference, "timestamp": in.Timestamp,
	}, len(in.Body))
	if err != nil {
		return Output{}, err
	}
	mapper, ok := result.(traits.Mapper)
	if !ok {
		return Output{}, fmt.Errorf(mustBeMap, result.Type().TypeName())
	}
	fields, err := fieldsOf(mapper)
	if err != nil {
		return Output{}, err
	}
	if err := checkResultKeys(slices.Sorted(maps.Keys(fields))); err != nil {
		return Output{}, err
	}
	return outputOf(fields)
}

func outputOf(fields map[string]ref.Val) (out Output, err error) {
	out.ContentType = "application/json"
	switch body := fields["body"].(type) {
	case types.String:
		out.Body = []byte(body)
		if !json.Valid(out.Body) {
			out.ContentType = "text/plain; charset=utf-8"
		}
	case types.Bytes:
		out.Body, out.ContentType = body, "application/octet-stream"
	default:
		out.Body, err = encodeJSON(body)
	}
	if err == nil && len(out.Body) > MaxOutput {
		err = errOutputTooLarge
	}
	if err != nil {
		return Output{}, err
	}
	if given := fields["content_type"]; given != nil {
		contentType, ok := given.(types.String)
		if !ok {
			return Output{}, fmt.Errorf("content_type must be a string, not of type %s", given.Type().TypeName())
		}
		out.ContentType = string(contentType)
	}
	if given := fields["headers"]; given != nil {
		out.Headers, err = headersOf(given)
	}
	return out, err
}

func headersOf(value ref.Val) (map[string]string, error) {
	mapper, ok := value.(traits.Mapper)
	if !ok {
		return nil, fmt.Errorf("headers must be a map of names to values, not of type %s", value.Type().TypeName())
	}
	fields, err := fieldsOf(mapper)
	if err != nil {
		return nil, err
	}
	headers := map[string]string{}
	for name, field := range fields {
		text, ok := toString(field).(types.String)
		if !ok {
			return nil, fmt.Errorf("the header %.100q must be a string or a number, not of type %s",
				name, field.Type().TypeName())
		}
		headers[name] = string(text)
	}
	return headers, nil
}

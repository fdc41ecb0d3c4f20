package registry

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/id"
)

const (
	maxFilterLength  = 4096
	maxFilterNesting = 32
	// maxFilterCost is in CEL cost units. A comparison or one step through a list costs a few.
	maxFilterCost = 10_000
)

// A Match holds the parts of an event that are matched against endpoints' subscriptions and filters.
type Match struct {
	Type     string
	Subjects []string
	JSON     []byte // The body, if it is JSON.
}

// A FilterError is an endpoint whose filter failed to evaluate for an event.
type FilterError struct {
	Endpoint *Endpoint
	Err      error // It can quote the event's body and subjects.
}

// Match returns the endpoints that should receive a tenant's event or, if tenant is id.System, a broadcast.
func (r *Registry) Match(tenant id.UID, event Match) []*Endpoint {
	matched, _ := r.MatchWithErrors(tenant, event)
	return matched
}

// MatchWithErrors is like Match, and also returns the endpoints that were left out because their filter failed.
func (r *Registry) MatchWithErrors(tenant id.UID, event Match) (matched []*Endpoint, failed []FilterError) {
	r.mu.RLock()
	found := r.endpoints.candidates(tenant, event.Type, event.Subjects)
	r.mu.RUnlock()

	var body func() any
	matched = slices.DeleteFunc(found, func(e *Endpoint) bool {
		if e.filter == nil {
			return false
		}
		if body == nil {
			body = sync.OnceValue(func() any { return decodeBody(event.JSON) })
		}
		passes, err := e.passes(tenant, event, body)
		if err != nil {
			failed = append(failed, FilterError{e, err})
		}
		return !passes
	})
	return matched, failed
}

// passes reports whether the endpoint's filter, which must exist, is true for an event of owner.
func (e *Endpoint) passes(owner id.UID, event Match, body func() any) (bool, error) {
	if owner == id.System && !e.Spec.GetBroadcasts() {
		// This endpoint may not see the body, and the result of its filter would reveal something about it.
		body = func() any { return nil }
	}
	filter, err := e.filter()
	if err != nil {
		return false, err
	}
	return filter.eval(event, body)
}

// decodeBody decodes a JSON body for a filter. It returns nil if there is none.
func decodeBody(document []byte) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(document))
	decoder.UseNumber()
	_ = decoder.Decode(&value)
	return convertNumbers(value)
}

// convertNumbers converts each json.Number to a float64, as CEL expects for JSON. An integer that a float64 would round
// becomes an int64.
func convertNumbers(value any) any {
	switch value := value.(type) {
	case map[string]any:
		for key, item := range value {
			value[key] = convertNumbers(item)
		}
	case []any:
		for i, item := range value {
			value[i] = convertNumbers(item)
		}
	case json.Number:
		if n, err := value.Int64(); err == nil && (n >= 1<<53 || n <= -1<<53) {
			return n
		}
		double, _ := value.Float64() // A number that is too large becomes infinity.
		return double
	}
	return value
}

// A Filter is a compiled CEL expression.
type Filter struct {
	program cel.Program
}

// CompileFilter compiles an endpoint's filter. It returns an API error if the filter is invalid.
func (r *Registry) CompileFilter(source string) (*Filter, error) {
	if len(source) > maxFilterLength {
		return nil, apierr.TooLarge("filter", "4 KiB")
	}
	env, err := r.filterEnv()
	if err != nil {
		return nil, fmt.Errorf("create CEL environment: %w", err)
	}
	ast, issues := env.Compile(source)
	if issues.Err() != nil {
		first := issues.Errors()[0]
		return nil, apierr.Invalid("filter", "at column %d: %s (a filter can use type, subjects and body)",
			first.Location.Column()+1, strings.TrimSuffix(first.Message, " (in container '')"))
	}
	if result := ast.OutputType(); !result.IsExactType(cel.BoolType) && !result.IsExactType(cel.DynType) {
		return nil, apierr.Invalid("filter", "must be true or false, but is of type %s", result)
	}
	program, err := env.Program(ast, cel.CostLimit(maxFilterCost), cel.EvalOptions(cel.OptOptimize))
	if err != nil {
		return nil, apierr.Invalid("filter", "%v", err)
	}
	return &Filter{program}, nil
}

func newFilterEnv() (*cel.Env, error) {
	return cel.NewEnv(
		cel.Variable("type", cel.StringType),
		cel.Variable("subjects", cel.ListType(cel.StringType)),
		cel.Variable("body", cel.DynType),
		cel.CrossTypeNumericComparisons(true),
		cel.ParserRecursionLimit(maxFilterNesting),
		cel.ASTValidators(cel.ValidateRegexLiterals(), cel.ValidateComprehensionNestingLimit(2)),
	)
}

// eval reports whether the filter is true for an event. It returns an error if, for example, a field is missing or the
// cost limit is exceeded.
func (f *Filter) eval(event Match, body func() any) (bool, error) {
	result, _, err := f.program.Eval(map[string]any{"type": event.Type, "subjects": event.Subjects, "body": body})
	if err != nil {
		return false, err
	}
	passes, ok := result.Value().(bool)
	if !ok {
		return false, fmt.Errorf("the result is of type %s, not true or false", result.Type().TypeName())
	}
	return passes, nil
}

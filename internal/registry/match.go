package registry

import (
	"bytes"
	"encoding/json"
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
	// maxFilterCost is in CEL's units, of which a comparison or a step through a list takes a few.
	maxFilterCost = 10_000
)

// A Match is what an endpoint's choice of events can look at.
type Match struct {
	Type     string
	Subjects []string
	JSON     []byte // The body, if it is JSON.
}

// Match is the endpoints that want an event of a tenant or, for id.System, a broadcast.
func (r *Registry) Match(tenant id.UID, event Match) []*Endpoint {
	r.mu.RLock()
	found := r.endpoints.candidates(tenant, event.Type, event.Subjects)
	r.mu.RUnlock()

	var body func() any
	return slices.DeleteFunc(found, func(e *Endpoint) bool {
		if e.filter == nil {
			return false
		}
		if body == nil {
			body = sync.OnceValue(func() any { return decodeBody(event.JSON) })
		}
		visible := body
		if tenant == id.System && !e.Spec.GetBroadcasts() {
			// Whether a filter passed would tell the endpoint about a body that it may not see.
			visible = func() any { return nil }
		}
		filter, err := e.filter()
		return err != nil || !filter.passes(event, visible)
	})
}

// decodeBody is null without JSON.
func decodeBody(document []byte) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(document))
	decoder.UseNumber()
	_ = decoder.Decode(&value)
	return withNumbers(value)
}

// withNumbers makes each number a double, as CEL has it for JSON, but for an integer that a double would round.
func withNumbers(value any) any {
	switch value := value.(type) {
	case map[string]any:
		for key, item := range value {
			value[key] = withNumbers(item)
		}
	case []any:
		for i, item := range value {
			value[i] = withNumbers(item)
		}
	case json.Number:
		if n, err := value.Int64(); err == nil && (n >= 1<<53 || n <= -1<<53) {
			return n
		}
		double, _ := value.Float64() // One that is too large is infinite.
		return double
	}
	return value
}

// A Filter is a compiled CEL expression.
type Filter struct {
	program cel.Program
}

// CompileFilter checks an endpoint's filter.
func (r *Registry) CompileFilter(source string) (*Filter, error) {
	if len(source) > maxFilterLength {
		return nil, apierr.TooLarge("filter", "4 KiB")
	}
	env, err := r.filterEnv()
	if err != nil {
		return nil, err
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

// passes is false also if the expression fails, as it does for a missing field or past its cost.
func (f *Filter) passes(event Match, body func() any) bool {
	result, _, err := f.program.Eval(map[string]any{"type": event.Type, "subjects": event.Subjects, "body": body})
	return err == nil && result.Value() == true
}

// Package filter compiles and evaluates the CEL expressions with which endpoints select events.
//
// It differs from standard CEL in two ways. Integers and decimals mix freely, because JSON has only one kind of number
// (see numbers.go). The cost limit grows with the size of the body, and operations are charged for the data that they
// touch even where its type is only known at run time (see cost.go).
package filter

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/interpreter"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

const (
	maxLength  = 4096
	maxNesting = 32
)

// A Compiler compiles filters. It is safe for concurrent use.
type Compiler struct {
	env func() (*cel.Env, error)
}

// NewCompiler returns a Compiler. It sets up CEL on first use.
func NewCompiler() *Compiler {
	return &Compiler{sync.OnceValues(func() (*cel.Env, error) {
		return cel.NewEnv(
			cel.Variable("type", cel.StringType),
			cel.Variable("subjects", cel.ListType(cel.StringType)),
			cel.Variable("body", cel.DynType),
			cel.ParserRecursionLimit(maxNesting),
			cel.ASTValidators(cel.ValidateRegexLiterals(), cel.ValidateComprehensionNestingLimit(2)),
		)
	})}
}

// A Filter is a compiled expression. It is safe for concurrent use.
type Filter struct {
	program cel.Program
}

// Compile compiles a filter. It returns an API error if the filter is invalid.
func (c *Compiler) Compile(source string) (*Filter, error) {
	if len(source) > maxLength {
		return nil, apierr.TooLarge("filter", "4 KiB")
	}
	env, err := c.env()
	if err != nil {
		return nil, fmt.Errorf("create CEL environment: %w", err)
	}
	if err := checkTypes(env, source); err != nil {
		return nil, err
	}
	// The program is built from a second, unchecked copy, because checkTypes changes the numbers in its own.
	parsed, issues := env.Parse(source)
	if issues.Err() != nil {
		return nil, compileError(issues)
	}
	chargeForKeys(parsed.NativeRep())
	program, err := env.Program(parsed, cel.CustomDecoratorV2(mixNumbers(parsed.NativeRep())),
		cel.CustomDecoratorV2(chargeInAdvance), cel.EvalOptions(cel.OptOptimize))
	if err != nil {
		return nil, apierr.Invalid("filter", "%v", err)
	}
	return &Filter{program}, nil
}

// checkTypes checks that source is a valid expression whose result can be a bool. It treats all numbers as one type.
func checkTypes(env *cel.Env, source string) error {
	parsed, issues := env.Parse(source)
	if issues.Err() != nil {
		return compileError(issues)
	}
	replaceNumbersWithInts(parsed.NativeRep())
	checked, issues := env.Check(parsed)
	if issues.Err() != nil {
		return compileError(issues)
	}
	if result := checked.OutputType(); !result.IsExactType(cel.BoolType) && !result.IsExactType(cel.DynType) {
		return apierr.Invalid("filter",
			"must be true or false, but is of type %s: write a condition, such as body.total > 100", result)
	}
	return nil
}

func compileError(issues *cel.Issues) error {
	first := issues.Errors()[0]
	return apierr.Invalid("filter", "at column %d: %s (a filter can use type, subjects and body)",
		first.Location.Column()+1, strings.TrimSuffix(first.Message, " (in container '')"))
}

// Eval reports whether the filter is true for an event. It returns an error if, for example, a field is missing or the
// cost limit is exceeded.
func (f *Filter) Eval(eventType string, subjects []string, body *Body) (bool, error) {
	frame, err := interpreter.NewExecutionFrame(map[string]any{
		"type": eventType, "subjects": subjects, "body": body.value,
	})
	if err != nil {
		return false, fmt.Errorf("bind variables: %w", err)
	}
	defer frame.Close()
	tracker, err := newCostTracker(body.size)
	if err != nil {
		return false, fmt.Errorf("create cost tracker: %w", err)
	}
	frame.SetCostTracker(tracker)

	result, _, err := f.program.Eval(frame)
	if errors.As(err, &interpreter.EvalCancelledError{}) {
		return false, errors.New("the cost limit was exceeded: avoid reading a long list or text inside a loop")
	}
	if err != nil {
		return false, err
	}
	passes, ok := result.Value().(bool)
	if !ok {
		return false, fmt.Errorf("the result is of type %s, not true or false", result.Type().TypeName())
	}
	return passes, nil
}

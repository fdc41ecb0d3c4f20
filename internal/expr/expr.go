// Package expr compiles and evaluates the CEL expressions of endpoints. A Filter selects the events that an endpoint
// receives, and a Transform reshapes its requests. The registry keeps the compiled form of each.
//
// The language differs from standard CEL in two ways. Integers and decimals mix freely, because JSON has only one kind
// of number (see numbers.go). The cost limit grows with the size of the body, and operations are charged for the data
// that they touch even where its type is only known at run time (see cost.go).
package expr

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/interpreter"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// A Compiler compiles filters and transforms. It is safe for concurrent use.
type Compiler struct {
	filters, transforms language
}

// NewCompiler returns a Compiler. It sets up CEL on first use.
func NewCompiler() *Compiler { return &Compiler{filterLanguage(), transformLanguage()} }

// A language is the CEL environment of one kind of expression.
type language struct {
	field     string // The endpoint's field, for error messages.
	variables string // The names of the variables, for error messages.
	env       func() (*cel.Env, error)
}

func newLanguage(field, variables string, options ...cel.EnvOption) language {
	return language{field, variables, sync.OnceValues(func() (*cel.Env, error) {
		env, err := cel.NewEnv(append(options,
			cel.Variable("type", cel.StringType),
			cel.Variable("subjects", cel.ListType(cel.StringType)),
			cel.Variable("body", cel.DynType),
			cel.ASTValidators(cel.ValidateRegexLiterals()),
		)...)
		if err != nil {
			return nil, fmt.Errorf("create CEL environment: %w", err)
		}
		return env, nil
	})}
}

func (l language) parse(source string) (*cel.Env, *cel.Ast, error) {
	env, err := l.env()
	if err != nil {
		return nil, nil, err
	}
	parsed, issues := env.Parse(source)
	if issues.Err() != nil {
		return nil, nil, l.compileError(issues)
	}
	return env, parsed, nil
}

// check checks the types in an expression. It treats all numbers as one type, so the result must not be evaluated.
func (l language) check(source string) (*cel.Ast, error) {
	env, parsed, err := l.parse(source)
	if err != nil {
		return nil, err
	}
	replaceNumbersWithInts(parsed.NativeRep())
	untypeSortedLists(parsed.NativeRep())
	checked, issues := env.Check(parsed)
	if issues.Err() != nil {
		return nil, l.compileError(issues)
	}
	return checked, nil
}

// program returns the executable form of an expression that has passed check.
func (l language) program(source string) (cel.Program, error) {
	env, parsed, err := l.parse(source)
	if err != nil {
		return nil, err
	}
	chargeForKeys(parsed.NativeRep())
	program, err := env.Program(parsed, cel.CustomDecoratorV2(mixNumbers(parsed.NativeRep())),
		cel.CustomDecoratorV2(chargeInAdvance), cel.CustomDecoratorV2(limitExtensions(env)),
		cel.EvalOptions(cel.OptOptimize))
	if err != nil {
		return nil, apierr.Invalid(l.field, "%v", err)
	}
	return program, nil
}

func (l language) compileError(issues *cel.Issues) error {
	first := issues.Errors()[0]
	place := fmt.Sprintf("column %d", first.Location.Column()+1)
	if line := first.Location.Line(); line > 1 {
		place = fmt.Sprintf("line %d, %s", line, place)
	}
	return apierr.Invalid(l.field, "at %s: %s (a %s can use %s)",
		place, strings.TrimSuffix(first.Message, " (in container '')"), l.field, l.variables)
}

// evaluate runs a program within the cost limit for a body of bodySize bytes.
func evaluate(program cel.Program, variables map[string]any, bodySize int) (ref.Val, error) {
	frame, err := interpreter.NewExecutionFrame(variables)
	if err != nil {
		return nil, fmt.Errorf("bind variables: %w", err)
	}
	defer frame.Close()
	tracker, err := newCostTracker(bodySize)
	if err != nil {
		return nil, fmt.Errorf("create cost tracker: %w", err)
	}
	frame.SetCostTracker(tracker)

	result, _, err := program.Eval(frame)
	if errors.As(err, &interpreter.EvalCancelledError{}) {
		return nil, errors.New("the cost limit was exceeded: avoid reading a long list or text inside a loop")
	}
	return result, err
}

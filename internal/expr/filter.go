package expr

import (
	"fmt"

	"cel.dev/cel-go/cel"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

const (
	maxFilterLength  = 4096
	maxFilterNesting = 32
)

func filterLanguage() language {
	return newLanguage("filter", "type, subjects and body",
		cel.ParserRecursionLimit(maxFilterNesting),
		cel.ASTValidators(cel.ValidateComprehensionNestingLimit(2)))
}

// A Filter is a compiled expression that selects events. It is safe for concurrent use.
type Filter struct {
	program cel.Program
}

// Filter compiles a filter. It returns an API error if the filter is invalid.
func (c *Compiler) Filter(source string) (*Filter, error) {
	if len(source) > maxFilterLength {
		return nil, apierr.TooLarge("filter", "4 KiB")
	}
	checked, err := c.filters.check(source)
	if err != nil {
		return nil, err
	}
	if result := checked.OutputType(); !result.IsExactType(cel.BoolType) && !result.IsExactType(cel.DynType) {
		return nil, apierr.Invalid("filter",
			"must be true or false, but is of type %s: write a condition, such as body.total > 100", result)
	}
	program, err := c.filters.program(source)
	if err != nil {
		return nil, err
	}
	return &Filter{program}, nil
}

// Eval reports whether the filter is true for an event. It returns an error if, for example, a field is missing or the
// cost limit is exceeded.
func (f *Filter) Eval(eventType string, subjects []string, body *Body) (bool, error) {
	variables := map[string]any{"type": eventType, "subjects": subjects, "body": body.value}
	result, err := evaluate(f.program, variables, body.size)
	if err != nil {
		return false, err
	}
	passes, ok := result.Value().(bool)
	if !ok {
		return false, fmt.Errorf("the result is of type %s, not true or false", result.Type().TypeName())
	}
	return passes, nil
}

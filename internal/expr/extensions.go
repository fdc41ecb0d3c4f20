package expr

import (
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/functions"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"cel.dev/cel-go/ext"
	"cel.dev/cel-go/interpreter"
)

// extensions returns the libraries that transforms can use. Their versions are fixed, because isExtension must list
// every function in them that reads or builds more than a constant amount of data.
func extensions() []cel.EnvOption {
	return []cel.EnvOption{
		cel.OptionalTypes(cel.OptionalTypesVersion(2)),
		ext.Strings(ext.StringsVersion(5)),
		ext.Lists(ext.ListsVersion(2)),
		ext.Encoders(ext.EncodersVersion(1)),
	}
}

// isExtension reports whether calls of a function are charged by extensionCost.
func isExtension(function string) bool {
	switch function {
	case "charAt", "indexOf", "lastIndexOf", "lowerAscii", "upperAscii", "replace", "split", "substring", "trim",
		"format", "strings.quote", "join", "reverse",
		"slice", "flatten", "sort", "@sortByAssociatedKeys", "lists.range", "distinct",
		"base64.decode", "base64.encode", "json.encode", "optional.unwrap", "unwrapOpt":
		return true
	}
	return false
}

// untypeSortedLists wraps each call of sort in dyn(). Given a list from the body, CEL's type checker would otherwise
// conclude that the result holds integers.
func untypeSortedLists(tree *ast.AST) {
	factory, nextID := ast.NewExprFactory(), ast.MaxID(tree)
	ast.PostOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		if e.AsCall().FunctionName() == "sort" {
			nextID++
			wrapInDyn(factory, e, nextID)
		}
	}))
}

// maxFormattedNumber is the length of the longest number that one clause of a format string can produce.
const maxFormattedNumber = 420

// extensionCost returns an upper estimate of the work and the memory that a call takes, or some number over the limit.
func (m costModel) extensionCost(function string, args []ref.Val) int {
	read := 0
	for _, arg := range args {
		read += readCost(arg, m.limit)
	}
	text := func(i int) string {
		if i >= len(args) {
			return ""
		}
		s, _ := args[i].(types.String)
		return string(s)
	}
	items := 0
	if list, ok := args[0].(traits.Lister); ok {
		size, _ := asFloat(list.Size())
		items = int(min(math.Abs(size), float64(m.limit)))
	}
	units := read * bytesReadPerUnit / bytesCopiedPerUnit
	switch function {
	case "indexOf", "lastIndexOf":
		units += len(text(0)) * len(text(1)) / regexStepsPerUnit
	case "replace":
		units += strings.Count(text(0), text(1)) * len(text(2)) / bytesCopiedPerUnit
	case "split":
		units += 4 * strings.Count(text(0), text(1))
	case "join":
		units += items * len(text(1)) / bytesCopiedPerUnit
	case "format":
		units += strings.Count(text(0), "%") * maxFormattedNumber / bytesCopiedPerUnit
	case "sort", "@sortByAssociatedKeys":
		units += read * bits.Len(uint(items)) / 4
	case "distinct":
		units += read * items / 8
	case "lists.range":
		n, _ := asFloat(args[0])
		units += 4 * int(min(max(n, 0), float64(m.limit)))
	}
	return units
}

// limitExtensions returns a decorator that makes each call of an extension pay before it runs. One call of replace or
// join could otherwise fill the memory.
func limitExtensions(env *cel.Env) interpreter.InterpretableDecoratorV2 {
	return func(node interpreter.InterpretableV2) (interpreter.InterpretableV2, error) {
		call, ok := node.(interpreter.InterpretableCall)
		if !ok || !isExtension(call.Function()) {
			return node, nil
		}
		if call.Function() == "json.encode" { // The library's own function rounds large integers.
			return &extensionCall{call, &functions.Overload{Unary: jsonText}}, nil
		}
		bindings, err := env.Functions()[call.Function()].Bindings()
		if err != nil {
			return nil, fmt.Errorf("bind %s: %w", call.Function(), err)
		}
		i := slices.IndexFunc(bindings, func(o *functions.Overload) bool { return o.Operator == call.Function() })
		if i < 0 {
			return nil, fmt.Errorf("%s has no implementation", call.Function())
		}
		return &extensionCall{call, bindings[i]}, nil
	}
}

// An extensionCall is a call that is charged for before it runs, and that accepts whole JSON numbers as integers.
type extensionCall struct {
	call    interpreter.InterpretableCall
	binding *functions.Overload
}

// ID implements interpreter.Interpretable.
func (c *extensionCall) ID() int64 { return c.call.ID() }

// Eval implements interpreter.Interpretable.
func (c *extensionCall) Eval(vars interpreter.Activation) ref.Val {
	return interpreter.EvalActivation(vars, c.Exec)
}

// Exec implements interpreter.InterpretableV2.
func (c *extensionCall) Exec(frame *interpreter.ExecutionFrame) ref.Val {
	var args []ref.Val
	for _, node := range c.call.Args() {
		arg := node.Exec(frame)
		if types.IsError(arg) {
			return arg
		}
		if n := asInteger(arg); n != nil && n.IsInt64() {
			arg = types.Int(n.Int64())
		}
		args = append(args, arg)
	}
	if tracker := frame.CostTracker(); tracker != nil {
		tracker.EvalVarArgs(frame, c.ID(), c.call, args, nil)
	}
	if c.call.Function() == "format" && len(args) == 2 {
		args[0], args[1] = spellOutBigIntegers(args[0], args[1])
	}
	switch b := c.binding; {
	case b.OperandTrait != 0 && !args[0].Type().HasTrait(b.OperandTrait):
	case len(args) == 1 && b.Unary != nil:
		return b.Unary(args[0])
	case len(args) == 2 && b.Binary != nil:
		return b.Binary(args[0], args[1])
	case b.Function != nil:
		return b.Function(args...)
	}
	return types.NewErr("no such overload: %s.%s", args[0].Type().TypeName(), c.call.Function())
}

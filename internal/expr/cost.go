package expr

import (
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/cost"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"cel.dev/cel-go/interpreter"
)

// Costs are in CEL's units. Reading a variable or a field, or calling a function, costs 1. A step of a loop costs about
// 4, or 15 if it builds a list.
const (
	baseCostLimit = 50_000
	// costLimitPerByte allows 48 units for each item of the densest list, [1,1,1], and more for any other. The limit is
	// linear in the size of the body, so it allows a pass over any body and stops nested passes over a long list.
	costLimitPerByte = 24

	bytesReadPerUnit = 10
	// bytesCopiedPerUnit is lower, because it also limits the memory that a filter can fill with strings.
	bytesCopiedPerUnit = 3
	// regexStepsPerUnit divides the product of the lengths of a text and a regular expression, as in CEL's own model.
	regexStepsPerUnit = 40
)

// inSet names the call that replaces `in` on a constant list.
const inSet = "@in_set"

// newCostTracker returns a tracker that stops one evaluation when it exceeds the limit for a body of bodySize bytes.
func newCostTracker(bodySize int) (*cost.Tracker, error) {
	limit := baseCostLimit + costLimitPerByte*bodySize
	return cost.NewTracker(costModel{limit}, cost.TrackerLimit(uint64(limit)))
}

// A costModel prices calls by their arguments. CEL's own model needs their types at compile time, so it would charge 1
// for `x in body.list`, however long the list is.
type costModel struct {
	limit int
}

// CallCost implements cost.ActualCostEstimator.
func (m costModel) CallCost(function, _ string, args []ref.Val, _ ref.Val) *uint64 {
	units := 0
	switch {
	case isExtension(function):
		units = m.extensionCost(function, args)
	case len(args) == 1:
		units = textLength(args[0]) / bytesReadPerUnit
	case len(args) != 2 || function == inSet:
	case function == operators.Equals || function == operators.NotEquals:
		units = m.equalityCost(args[0], args[1])
	case function == operators.In:
		if list, ok := args[1].(traits.Lister); ok {
			for items := list.Iterator(); units <= m.limit && items.HasNext() == types.True; {
				units += 1 + m.equalityCost(args[0], items.Next())
			}
		}
	case function == operators.Add:
		units = (textLength(args[0]) + textLength(args[1])) / bytesCopiedPerUnit
	case function == overloads.Matches:
		units = (textLength(args[0]) + 1) * textLength(args[1]) / regexStepsPerUnit
	case function == overloads.Contains:
		units = textLength(args[0]) / bytesReadPerUnit
	default: // Orderings, startsWith and endsWith read no more than the shorter text.
		units = min(textLength(args[0]), textLength(args[1])) / bytesReadPerUnit
	}
	return new(uint64(1 + units))
}

// equalityCost returns an upper bound on the cost of comparing two values, or some number over the limit.
func (m costModel) equalityCost(a, b ref.Val) int {
	if _, isOptional := a.(*types.Optional); isOptional {
		return readCost(a, m.limit)
	}
	x, aHasSize := a.(traits.Sizer)
	y, bHasSize := b.(traits.Sizer)
	switch {
	case !aHasSize || !bHasSize || a.Type() != b.Type():
		return 0
	case a.Type() == types.StringType || a.Type() == types.BytesType:
		return min(textLength(a), textLength(b)) / bytesReadPerUnit
	case x.Size() != y.Size():
		return 0
	default:
		return readCost(a, m.limit)
	}
}

// readCost returns the cost of reading all of a value. It stops counting once that exceeds limit.
func readCost(value ref.Val, limit int) int {
	units := 1 + textLength(value)/bytesReadPerUnit
	if optional, ok := value.(*types.Optional); ok && optional.HasValue() {
		return units + readCost(optional.GetValue(), limit-units)
	}
	container, ok := value.(traits.Iterable)
	if !ok {
		return units
	}
	for items := container.Iterator(); units <= limit && items.HasNext() == types.True; {
		item := items.Next()
		units += readCost(item, limit-units)
		if fields, ok := value.(traits.Mapper); ok {
			units += readCost(fields.Get(item), limit-units)
		}
	}
	return units
}

// textLength returns the number of bytes in a string or bytes value, and 0 for any other value.
func textLength(value ref.Val) int {
	switch value := value.(type) {
	case types.String:
		return len(value)
	case types.Bytes:
		return len(value)
	default:
		return 0
	}
}

// chargeForKeys wraps each computed key in dyn(), which changes nothing but is charged by the length of its argument.
// CEL hashes a key at a fixed cost, however long it is.
func chargeForKeys(tree *ast.AST) {
	factory, nextID := ast.NewExprFactory(), ast.MaxID(tree)
	wrap := func(key ast.Expr) {
		if key.Kind() == ast.LiteralKind {
			return
		}
		nextID++
		wrapInDyn(factory, key, nextID)
	}
	ast.PostOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		switch call := e.AsCall(); call.FunctionName() {
		case operators.Index, operators.OptIndex:
			wrap(call.Args()[1])
		case operators.In:
			wrap(call.Args()[0])
		}
		for _, entry := range e.AsMap().Entries() {
			wrap(entry.AsMapEntry().Key())
		}
	}))
}

// wrapInDyn replaces e with dyn(e). innerID must be an unused id.
func wrapInDyn(factory ast.ExprFactory, e ast.Expr, innerID int64) {
	inner := factory.NewUnspecifiedExpr(innerID)
	inner.SetKindCase(e)
	e.SetKindCase(factory.NewCall(e.ID(), overloads.TypeConvertDyn, inner))
}

// chargeInAdvance is a decorator that replaces the calls for which one use can take far longer than the limit allows.
// CEL charges for a call only after it has returned.
func chargeInAdvance(node interpreter.InterpretableV2) (interpreter.InterpretableV2, error) {
	call, ok := node.(interpreter.InterpretableCall)
	if !ok || len(call.Args()) != 2 {
		return node, nil
	}
	constant, isConstant := call.Args()[1].(interpreter.InterpretableConst)
	switch call.Function() {
	case operators.Equals:
		return newPrepaidCall(call, types.Equal), nil
	case operators.NotEquals:
		return newPrepaidCall(call, func(a, b ref.Val) ref.Val { return types.Bool(types.Equal(a, b) != types.True) }), nil
	case operators.In:
		if set := newSet(constant); set != nil {
			return interpreter.NewCall(call.ID(), inSet, "", call.Args(),
				func(args ...ref.Val) ref.Val { return types.Bool(set[setKey(args[0])]) }), nil
		}
		return newPrepaidCall(call, isIn), nil
	case overloads.Matches:
		if !isConstant { // CEL's optimiser compiles a constant expression once, and the source's length limits it.
			return newPrepaidCall(call, matches), nil
		}
	}
	return node, nil
}

// newSet returns the items of a constant list as a set, so that `in` costs the same however long the list is. It
// returns nil if there is no such list, or if an item has no setKey.
func newSet(constant interpreter.InterpretableConst) map[ref.Val]bool {
	if constant == nil {
		return nil
	}
	list, ok := constant.Value().(traits.Lister)
	if !ok {
		return nil
	}
	set := map[ref.Val]bool{}
	for items := list.Iterator(); items.HasNext() == types.True; {
		key := setKey(items.Next())
		if key == nil {
			return nil
		}
		set[key] = true
	}
	return set
}

// setKey returns a key that is the same for equal strings and for equal small numbers, and nil for other values.
func setKey(value ref.Val) ref.Val {
	if x, isNumber := asFloat(value); isNumber && isSmall(x) {
		return types.Double(x)
	}
	if value.Type() == types.StringType {
		return value
	}
	return nil
}

func isIn(item, collection ref.Val) ref.Val {
	if container, ok := collection.(traits.Container); ok {
		return container.Contains(item)
	}
	return types.NewErr("no such overload: in %s", collection.Type().TypeName())
}

func matches(text, pattern ref.Val) ref.Val {
	if matcher, ok := text.(traits.Matcher); ok {
		return matcher.Match(pattern)
	}
	return types.NewErr("no such overload: %s.matches", text.Type().TypeName())
}

// A prepaidCall is a call with two arguments that is charged for before it runs.
type prepaidCall struct {
	call        interpreter.InterpretableCall
	left, right interpreter.InterpretableV2
	apply       func(a, b ref.Val) ref.Val
}

func newPrepaidCall(call interpreter.InterpretableCall, apply func(a, b ref.Val) ref.Val) *prepaidCall {
	return &prepaidCall{call, call.Args()[0], call.Args()[1], apply}
}

// ID implements interpreter.Interpretable.
func (c *prepaidCall) ID() int64 { return c.call.ID() }

// Eval implements interpreter.Interpretable.
func (c *prepaidCall) Eval(vars interpreter.Activation) ref.Val {
	return interpreter.EvalActivation(vars, c.Exec)
}

// Exec implements interpreter.InterpretableV2.
func (c *prepaidCall) Exec(frame *interpreter.ExecutionFrame) ref.Val {
	a := c.left.Exec(frame)
	if types.IsError(a) {
		return a
	}
	b := c.right.Exec(frame)
	if types.IsError(b) {
		return b
	}
	if tracker := frame.CostTracker(); tracker != nil {
		tracker.EvalBinary(frame, c.ID(), c.call, a, b, nil)
	}
	return c.apply(a, b)
}

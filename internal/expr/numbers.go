package expr

import (
	"math"
	"math/big"
	"slices"
	"strconv"
	"time"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"cel.dev/cel-go/interpreter"
)

// isSmall reports whether x is in the range in which a float64 holds every integer exactly.
func isSmall(x float64) bool { return math.Abs(x) < 1<<53 }

// replaceNumbersWithInts turns every number in an expression into an int, so that CEL's type checker accepts any mix of
// numbers and still rejects other mistakes. The result must not be evaluated.
func replaceNumbersWithInts(tree *ast.AST) {
	factory := ast.NewExprFactory()
	ast.PostOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		if _, isNumber := asFloat(e.AsLiteral()); isNumber {
			e.SetKindCase(factory.NewLiteral(e.ID(), types.IntOne))
		}
		call := e.AsCall()
		if name := call.FunctionName(); !call.IsMemberFunction() &&
			(name == overloads.TypeConvertDouble || name == overloads.TypeConvertUint) {
			e.SetKindCase(factory.NewCall(e.ID(), overloads.TypeConvertInt, call.Args()...))
		}
	}))
}

// mixNumbers returns a decorator that replaces the operators and conversions that CEL defines for only some kinds of
// number. Comparisons, `in` and indexing already accept any mix.
func mixNumbers(tree *ast.AST) interpreter.InterpretableDecoratorV2 {
	onJSON := map[int64]bool{}
	ast.PostOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) { onJSON[e.ID()] = mayBeJSON(e, onJSON) }))

	return func(node interpreter.InterpretableV2) (interpreter.InterpretableV2, error) {
		call, ok := node.(interpreter.InterpretableCall)
		if !ok {
			return node, nil
		}
		var apply func(args ...ref.Val) ref.Val
		switch name := call.Function(); name {
		case operators.Add, operators.Subtract, operators.Multiply, operators.Divide, operators.Modulo:
			op := operator{name, onJSON[call.ID()]}
			apply = func(args ...ref.Val) ref.Val { return op.apply(args[0], args[1]) }
		case operators.Negate:
			apply = func(args ...ref.Val) ref.Val { return negate(args[0]) }
		case overloads.TypeConvertString:
			apply = func(args ...ref.Val) ref.Val { return toString(args[0]) }
		case overloads.TypeConvertTimestamp:
			apply = func(args ...ref.Val) ref.Val { return toTimestamp(args[0]) }
		default:
			return node, nil
		}
		return interpreter.NewCall(call.ID(), call.Function(), call.OverloadID(), call.Args(), apply), nil
	}
}

// mayBeJSON reports whether e can be a number from the body, or be computed from one without a conversion such as
// int(). known holds the results for e's operands.
func mayBeJSON(e ast.Expr, known map[int64]bool) bool {
	if e.Kind() != ast.CallKind {
		return e.Kind() == ast.IdentKind || e.Kind() == ast.SelectKind
	}
	switch call := e.AsCall(); call.FunctionName() {
	case operators.Index, "orValue", "value":
		return true
	case operators.Add, operators.Subtract, operators.Multiply, operators.Divide, operators.Modulo, operators.Negate,
		operators.Conditional, overloads.TypeConvertDyn:
		return slices.ContainsFunc(call.Args(), func(arg ast.Expr) bool { return known[arg.ID()] })
	default:
		return false
	}
}

// An operator is one use of +, -, *, / or % in an expression.
type operator struct {
	name string
	// onJSON is set if an operand can come from the body. A large integer in the body is held as an int to keep it exact,
	// but must not be divided like one.
	onJSON bool
}

func (op operator) apply(a, b ref.Val) ref.Val {
	x, aIsNumber := asFloat(a)
	y, bIsNumber := asFloat(b)
	if !aIsNumber || !bIsNumber {
		return op.applyToOthers(a, b)
	}
	small := isSmall(x) && isSmall(y)
	// Between values that the filter itself made integers, such as int(body.n) / 2, CEL's integer arithmetic applies.
	integers := a.Type() != types.DoubleType && b.Type() != types.DoubleType && (small || !op.onJSON)
	if y == 0 && (op.name == operators.Modulo || op.name == operators.Divide && integers) {
		return types.NewErr("division by zero")
	}
	rounded := op.applyToFloats(x, y)
	if !integers && (small && isSmall(rounded) || y == 0 && op.name == operators.Divide) {
		return types.Double(rounded)
	}
	m, n := asInteger(a), asInteger(b)
	if m == nil || n == nil {
		return types.Double(rounded)
	}
	if op.name == operators.Divide && !integers && new(big.Int).Rem(m, n).Sign() != 0 {
		quotient, _ := new(big.Rat).SetFrac(m, n).Float64()
		return types.Double(quotient)
	}
	exact := op.applyToIntegers(m, n)
	rounded, _ = exact.Float64()
	switch {
	case !integers && isSmall(rounded):
		return types.Double(rounded)
	case exact.IsUint64() && (!exact.IsInt64() || a.Type() == types.UintType && b.Type() == types.UintType):
		return types.Uint(exact.Uint64())
	case exact.IsInt64():
		return types.Int(exact.Int64())
	default:
		return types.Double(rounded)
	}
}

func (op operator) applyToFloats(x, y float64) float64 {
	switch op.name {
	case operators.Add:
		return x + y
	case operators.Subtract:
		return x - y
	case operators.Multiply:
		return x * y
	case operators.Divide:
		return x / y
	default:
		return math.Mod(x, y)
	}
}

// applyToIntegers overwrites m with the result, and returns it.
func (op operator) applyToIntegers(m, n *big.Int) *big.Int {
	switch op.name {
	case operators.Add:
		return m.Add(m, n)
	case operators.Subtract:
		return m.Sub(m, n)
	case operators.Multiply:
		return m.Mul(m, n)
	case operators.Divide:
		return m.Quo(m, n)
	default:
		return m.Rem(m, n)
	}
}

// applyToOthers applies the operator to strings, bytes, lists, timestamps and durations, as CEL defines it.
func (op operator) applyToOthers(a, b ref.Val) ref.Val {
	if adder, ok := a.(traits.Adder); ok && op.name == operators.Add {
		return adder.Add(b)
	}
	if subtractor, ok := a.(traits.Subtractor); ok && op.name == operators.Subtract {
		return subtractor.Subtract(b)
	}
	symbol, _ := operators.FindReverse(op.name)
	return types.NewErr("no such overload: %s %s %s", a.Type().TypeName(), symbol, b.Type().TypeName())
}

func negate(value ref.Val) ref.Val {
	switch value := value.(type) {
	case types.Double:
		return -value
	case types.Int, types.Uint, bigNumber:
		return operator{name: operators.Subtract}.apply(types.IntZero, value)
	case types.Duration:
		return value.Negate()
	default:
		return types.NewErr("no such overload: -%s", value.Type().TypeName())
	}
}

// toString is CEL's string(), except that it formats a number as JSON usually does: 1234567, not 1.234567e+06.
func toString(value ref.Val) ref.Val {
	if x, ok := value.(types.Double); ok && math.Abs(float64(x)) >= 1e-6 && math.Abs(float64(x)) < 1e21 {
		return types.String(strconv.FormatFloat(float64(x), 'f', -1, 64))
	}
	if n, ok := value.(bigNumber); ok {
		return types.String(n.digits)
	}
	if value == types.NullValue {
		return types.NewErr("no such overload: string(null)")
	}
	return value.ConvertToType(types.StringType)
}

// toTimestamp is CEL's timestamp(), except that it accepts any number of seconds since 1970, not only an int.
func toTimestamp(value ref.Val) ref.Val {
	x, isNumber := asFloat(value)
	if !isNumber {
		return value.ConvertToType(types.TimestampType)
	}
	if !isSmall(x) {
		return types.NewErr("timestamp overflow")
	}
	seconds, fraction := math.Modf(x)
	whole := types.Int(seconds).ConvertToType(types.TimestampType)
	if timestamp, ok := whole.(types.Timestamp); ok {
		// A float64 holds a present-day time to better than a microsecond, but not to a nanosecond.
		return timestamp.Add(types.Duration{Duration: time.Duration(math.Round(fraction*1e6)) * time.Microsecond})
	}
	return whole
}

// asFloat returns the nearest float64, and reports whether value is a number.
func asFloat(value ref.Val) (float64, bool) {
	switch value := value.(type) {
	case types.Double:
		return float64(value), true
	case types.Int:
		return float64(value), true
	case types.Uint:
		return float64(value), true
	case bigNumber:
		return float64(value.Double), true
	default:
		return 0, false
	}
}

// asInteger returns a number as an integer, or nil if it has a fraction or may have been rounded.
func asInteger(value ref.Val) *big.Int {
	switch value := value.(type) {
	case types.Int:
		return big.NewInt(int64(value))
	case types.Uint:
		return new(big.Int).SetUint64(uint64(value))
	case types.Double:
		if x := float64(value); isSmall(x) && x == math.Trunc(x) {
			return big.NewInt(int64(x))
		}
	}
	return nil
}

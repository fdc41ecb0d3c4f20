package expr_test

import (
	"fmt"
	"math/big"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/expr"
	"github.com/ringback-dev/ringback/internal/publish"
)

const numbers = `{"cents": 900, "seven": 7, "half": 0.5, "one": 1, "zero": 0, "minus": -7, "exp": 1e3, "id": 1234567,
	"big": 9007199254740993, "big2": 9007199254741000, "min": -9223372036854775808, "max": 18446744073709551615,
	"huge": 1e30, "time": 1767225600, "precise": 1767225600.25, "list": [10, 20, 30], "text": "a", "null": null,
	"names": {"a": 1}}`

// trueOfNumbers lists filters that are true for the body numbers.
func trueOfNumbers() []string {
	return strings.Split(strings.TrimSpace(`
		body.cents / 100 > 5
		body.cents / 100 == 9 && body.cents / 100.0 == 9 && body.cents / 100u == 9.0
		body.seven / 2 == 3.5 && 7 / body.list[0] == 0.7 && body.seven / body.list[1] == 0.35
		(body.seven + 2) / 2 == 4.5 && body.seven / size(body.list) > 2.3
		body.seven + 1 == 8 && 1 + body.seven == 8u && body.seven + 0.5 == 7.5 && body.half + 1u == 1.5
		body.seven - 8 == -1 && 1u - body.seven == -6 && body.exp - 1 == 999
		body.seven * 2 == 14 && 3 * body.half == 1.5 && body.minus * 2u == -14
		body.seven % 2 == 1 && body.minus % 2 == -1 && 7.5 % 2 == body.half + 1 && body.cents % body.seven == 4
		-body.seven == -7 && -body.half == -0.5 && -body.big == -9007199254740993 && -(1u) == -1
		-body.min == 9223372036854775808u && -body.max < body.min
		1 + 0.5 == 1.5 && 1u + 1 == 2 && 1u - 2u == -1 && 2 == 2.0 && 2u != 2.5 && (true ? 1 : 0.5) == 1
		size(body.list) * 1.5 == 4.5 && size(body.list) == 3.0 && double(size(body.list)) / 2 == 1.5
		body.seven > 6 && body.seven >= 7u && body.half < 1 && 7 <= body.seven && body.seven != 8
		body.seven in [7] && body.seven in [1u, 7u] && body.half in [1, 0.5] && !(body.half in [0, 1])
		20 in body.list && 20u in body.list && body.seven + 3 in body.list && size(body.list) in [3.0]
		body.big in [9007199254740993] && !(body.big in [9007199254740992]) && body.list == [10, 20.0, 30u]
		body.list[body.one] == 20 && body.list[body.one + 1] == 30 && body.list[1.0] == 20 && body.list[1u] == 20
		subjects[body.zero] == "s" && subjects[size(subjects) - 1] == "s" && body.names[body.text] == 1
		{7: "a"}[body.seven] == "a" && body.seven in {7: "a"} && {body.text: 1}.a == 1
		body.list.map(x, x / 20) == [0.5, 1, 1.5] && body.list.filter(x, x % 20 == 10).size() == 2
		7 / 2 == 3 && int(body.seven) / 2 == 3 && size(body.list) / 2 == 1 && uint(body.seven) / 2u == 3u
		int(body.big) / 10 == 900719925474099 && [7].all(x, x / 2 == 3)
		body.big == 9007199254740993 && body.big != 9007199254740992 && body.big > 9007199254740992
		body.big + 1 == 9007199254740994 && body.big + body.one != 9007199254740993 && body.big * 1.0 - body.big == 0
		body.big % 2 == 1 && body.big % body.list[0] == 3 && body.big / 3 == 3002399751580331
		body.big / 1000 > 9007199254740.9 && body.big / body.big2 > 0.9 && (body.big2 - body.big) / 2 == 3.5
		body.id * body.id * body.id == 1881672302290562263 && body.id * body.id * body.id != 1881672302290562262
		body.max == 18446744073709551615u && body.max != 18446744073709551614u && body.max % 10 == 5
		body.max + 1 > 1.8e19 && body.min - 1 < -9e18 && body.huge / 10 > 9e28 && body.huge > body.max
		body.seven / 0 > body.huge && body.big / body.zero > body.huge
		string(body.id) == "1234567" && string(body.half) == "0.5" && string(body.big) == "9007199254740993"
		timestamp(body.time) == timestamp("2026-01-01T00:00:00Z") && timestamp(body.precise).getMilliseconds() == 250
		type(body.seven) == double && type(1 + 1) == int && type(1u + 1u) == uint && type(body.text) == string
		body.text + "b" == "ab" && [1] + body.list == [1, 10, 20, 30] && b"a" + b"b" == b"ab" && string(true) == "true"
		timestamp(60) - duration("1m") == timestamp(0) && timestamp(60) - timestamp(0) == duration("1m")
		type == "t" && type.matches("^t$") && "a".matches(body.text) && body.text in ["a", "b"] && body["null"] == null
		!(body.list in ["a"]) && !(dyn(b"a") in ["a"]) && has(body.names.a) && "a" in body.names`), "\n")
}

func eval(t *testing.T, source, body string) (bool, error) {
	t.Helper()
	compiled, err := expr.NewCompiler().Filter(source)
	require.NoError(t, err, source)
	return compiled.Eval("t", []string{"s"}, expr.NewBody([]byte(body)))
}

func TestNumbersMixFreely(t *testing.T) {
	t.Parallel()
	for _, line := range trueOfNumbers() {
		for source := range strings.SplitSeq(strings.TrimSpace(line), " && ") {
			t.Run(source, func(t *testing.T) {
				passes, err := eval(t, source, numbers)
				require.NoError(t, err)
				require.True(t, passes)
				passes, err = eval(t, "!("+source+")", numbers)
				require.NoError(t, err)
				require.False(t, passes)
			})
		}
	}
}

func TestEvaluationErrors(t *testing.T) {
	t.Parallel()
	for source, message := range map[string]string{
		`body.seven % 0 == 0`:                 "division by zero",
		`body.big % body.zero == 0`:           "division by zero",
		`int(body.seven) / 0 == 0`:            "division by zero",
		`body.text * 2 == 0`:                  "string * int",
		`body.text + 2 == 0`:                  "no such overload",
		`body["null"] + 2 == 0`:               "no such overload",
		`-body.text == 0`:                     "no such overload",
		`body.missing / 2 == 0`:               "no such key: missing",
		`1 != body.missing`:                   "no such key: missing",
		`body.list[body.half] == 0`:           "index",
		`1 in body.seven`:                     "no such overload",
		`timestamp(body.huge) > timestamp(0)`: "overflow",
		`body.seven`:                          "not true or false",
	} {
		_, err := eval(t, source, numbers)
		assert.ErrorContains(t, err, message, source)
	}
}

func TestTypeErrorsAreRejected(t *testing.T) {
	t.Parallel()
	compiler := expr.NewCompiler()
	for source, message := range map[string]string{
		`type + 1.5 == 2`:  "no matching overload",
		`type == 1`:        "no matching overload",
		`body.cents / 100`: "must be true or false",
		`string() == ""`:   "no matching overload",
		`amount > 1.5`:     "at column 1: undeclared reference to 'amount'",
	} {
		_, err := compiler.Filter(source)
		assert.ErrorContains(t, err, message, source)
	}
}

// list returns a JSON list of at most size bytes that repeats item and ends with last.
func list(size int, item, last string) string {
	return "[" + strings.Repeat(item+",", (size-len(last)-2)/(len(item)+1)) + last + "]"
}

func TestOnePassFitsAnyBody(t *testing.T) {
	t.Parallel()
	dense := list(publish.MaxBody, "1", "2")
	text := `"` + strings.Repeat("a", publish.MaxBody-3) + `z"`
	for source, body := range map[string]string{
		`body.exists(i, i.sku == "z")`:                             list(publish.MaxBody, `{"sku":"a"}`, `{"sku":"z"}`),
		`body.exists(i, i.l.exists(j, j == 2))`:                    list(publish.MaxBody/8, `{"l":[1,1]}`, `{"l":[2]}`),
		`body.filter(x, x > 0 && x < 5).exists(x, x * 2 == 4)`:     dense,
		`2 in body && body == body`:                                dense,
		`body.exists(x, x in [2` + strings.Repeat(",3", 99) + `])`: list(publish.MaxBody/8, "1", "2"),
		`body.contains("z") && body.matches("^a+z$")`:              text,
	} {
		passes, err := eval(t, source, body)
		assert.NoError(t, err, source)
		assert.True(t, passes, source)
	}
}

func TestRepeatedPassesAreStopped(t *testing.T) {
	t.Parallel()
	body := fmt.Sprintf(`{"l":%s,"s":%q,"m":{}}`, list(6000, "1", "1"), strings.Repeat("a", 6000))
	for _, source := range []string{
		`body.l.all(a, body.l.all(b, a == b))`,
		`body.l.all(a, !(2 in body.l))`,
		`body.l.all(a, body == body)`,
		`body.l.all(a, [body.l] != [[1]] || true) && body.l.all(a, body in [body])`,
		`body.l.all(a, !body.s.contains("z"))`,
		`body.l.all(a, body.s.matches("^a+$"))`,
		`body.l.all(a, body.s <= body.s)`,
		`body.l.all(a, size(body.s) > 0)`,
		`body.l.all(a, !(body.s in body.m))`,
		`body.l.exists(a, body.m[body.s] == 1)`,
		`body.l.map(a, body.s + body.s).size() > 0`,
		`body.s.matches(body.s)`,
		// This would compare billions of values in one call.
		`[body.l.map(x, body.l)].all(y, [y` + strings.Repeat(",y", 499) + `] == [y` + strings.Repeat(",y", 499) + `])`,
	} {
		_, err := eval(t, source, body)
		assert.ErrorContains(t, err, "cost limit", source)
	}
}

// FuzzFilter checks that no filter or body makes the evaluator panic, and that arithmetic on JSON integers is exact.
func FuzzFilter(f *testing.F) {
	for i, source := range trueOfNumbers() {
		f.Add(source, numbers, int64(i)<<(2*i)+1, int64(7-i))
	}
	f.Add(`body.all(a, body.all(b, a == b))`, list(400, "1", "1"), int64(-1<<63), int64(-1))
	compiler := expr.NewCompiler()
	operations := map[string]func(z, x, y *big.Int) *big.Int{
		"+": (*big.Int).Add, "-": (*big.Int).Sub, "*": (*big.Int).Mul, "%": (*big.Int).Rem, "/": (*big.Int).Quo,
	}
	checks := map[string]*expr.Filter{}
	for symbol := range operations {
		compiled, err := compiler.Filter("body[0] " + symbol + " body[1] == body[2]")
		require.NoError(f, err)
		checks[symbol] = compiled
	}
	f.Fuzz(func(t *testing.T, source, body string, a, b int64) {
		if compiled, err := compiler.Filter(source); err == nil {
			_, err = compiled.Eval("t", []string{"s"}, expr.NewBody([]byte(body)))
			// CEL recovers from a panic and returns it with this prefix.
			require.False(t, err != nil && strings.HasPrefix(err.Error(), "internal error"), "%v", err)
		}
		for symbol, operation := range operations {
			if b == 0 && (symbol == "/" || symbol == "%") || symbol == "/" && a%b != 0 {
				continue
			}
			document := fmt.Sprintf("[%d,%d,%d]", a, b, operation(new(big.Int), big.NewInt(a), big.NewInt(b)))
			passes, err := checks[symbol].Eval("t", nil, expr.NewBody([]byte(document)))
			require.NoError(t, err)
			require.True(t, passes, "%s on %s", symbol, document)
		}
	})
}

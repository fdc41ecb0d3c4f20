package expr

import (
	"strings"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// spellOutBigIntegers rewrites the arguments of format, so that %d and %s print every digit of an integer that has more
// than 64 bits. The library would round it. Arguments that are invalid stay so, for the library to report.
func spellOutBigIntegers(format, values ref.Val) (newFormat, newValues ref.Val) {
	text, isText := format.(types.String)
	list, isList := values.(traits.Lister)
	if !isText || !isList {
		return format, values
	}
	var items []ref.Val
	for iterator := list.Iterator(); iterator.HasNext() == types.True; {
		items = append(items, iterator.Next())
	}
	clauses := []byte(text)
	for i, next := 0, 0; i+1 < len(clauses) && next < len(items); i++ {
		if clauses[i] != '%' {
			continue
		}
		i++
		if clauses[i] == '%' {
			continue
		}
		n, isBig := items[next].(bigNumber)
		if isBig && (clauses[i] == 'd' || clauses[i] == 's') && !strings.ContainsAny(n.digits, ".eE") {
			clauses[i], items[next] = 's', types.String(n.digits)
		}
		next++
	}
	return types.String(clauses), types.NewRefValList(types.DefaultTypeAdapter, items)
}

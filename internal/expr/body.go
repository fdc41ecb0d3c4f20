package expr

import (
	"bytes"
	"encoding/json"
	"strconv"
	"sync"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// A Body is an event's body. It is decoded when a filter first reads it, and can be shared by many filters.
type Body struct {
	size  int
	value func() any
}

// NewBody returns the Body for a JSON document. If document is empty, filters see null.
func NewBody(document []byte) *Body { return newBody(document, false) }

// newBody is like NewBody. With keepDigits, a number that fits neither a float64 nor an integer becomes a bigNumber.
func newBody(document []byte, keepDigits bool) *Body {
	return &Body{len(document), sync.OnceValue(func() (value any) {
		decoder := json.NewDecoder(bytes.NewReader(document))
		decoder.UseNumber()
		_ = decoder.Decode(&value)
		return convertNumbers(value, keepDigits)
	})}
}

// A bigNumber behaves like a double in calculations, but keeps its digits when it is copied to a transform's result.
type bigNumber struct {
	types.Double
	digits string
}

// Equal implements ref.Val.
func (n bigNumber) Equal(other ref.Val) ref.Val {
	if other, ok := other.(bigNumber); ok {
		return types.Bool(n == other)
	}
	return n.Double.Equal(other)
}

// convertNumbers converts each json.Number to a float64, as CEL expects for JSON. An integer that a float64 could round
// becomes an int64 or a uint64, if it fits.
func convertNumbers(value any, keepDigits bool) any {
	switch value := value.(type) {
	case map[string]any:
		for key, item := range value {
			value[key] = convertNumbers(item, keepDigits)
		}
	case []any:
		for i, item := range value {
			value[i] = convertNumbers(item, keepDigits)
		}
	case json.Number:
		double, _ := value.Float64() // A number that is too large becomes infinity.
		if isSmall(double) {
			return double
		}
		if n, err := value.Int64(); err == nil {
			return n
		}
		if n, err := strconv.ParseUint(value.String(), 10, 64); err == nil {
			return n
		}
		if keepDigits {
			return bigNumber{types.Double(double), value.String()}
		}
		return double
	}
	return value
}

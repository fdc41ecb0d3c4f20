package filter

import (
	"bytes"
	"encoding/json"
	"strconv"
	"sync"
)

// A Body is an event's body. It is decoded when a filter first reads it, and can be shared by many filters.
type Body struct {
	size  int
	value func() any
}

// NewBody returns the Body for a JSON document. If document is empty, filters see null.
func NewBody(document []byte) *Body {
	return &Body{len(document), sync.OnceValue(func() (value any) {
		decoder := json.NewDecoder(bytes.NewReader(document))
		decoder.UseNumber()
		_ = decoder.Decode(&value)
		return convertNumbers(value)
	})}
}

// convertNumbers converts each json.Number to a float64, as CEL expects for JSON. An integer that a float64 could round
// becomes an int64 or a uint64, if it fits.
func convertNumbers(value any) any {
	switch value := value.(type) {
	case map[string]any:
		for key, item := range value {
			value[key] = convertNumbers(item)
		}
	case []any:
		for i, item := range value {
			value[i] = convertNumbers(item)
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
		return double
	}
	return value
}

package expr

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// MaxOutput limits the body that a transform returns. It is twice the largest body that can be published.
const MaxOutput = 2 << 20

// timestampLayout is that of the standard envelope.
const timestampLayout = "2006-01-02T15:04:05.000000Z07:00"

var errOutputTooLarge = errors.New("the result is over the limit of 2 MiB: leave out the longest texts or lists")

// encodeJSON returns a value as JSON, with the keys of each map sorted. CEL's own conversion would round large
// integers, and could not stop at a limit.
func encodeJSON(value ref.Val) ([]byte, error) {
	var w jsonWriter
	w.scalars = json.NewEncoder(&w.out)
	w.scalars.SetEscapeHTML(false)
	if err := w.write(value); err != nil {
		return nil, err
	}
	return w.out.Bytes(), nil
}

// jsonText implements json.encode.
func jsonText(value ref.Val) ref.Val {
	encoded, err := encodeJSON(value)
	if err != nil {
		return types.WrapErr(err)
	}
	return types.String(encoded)
}

type jsonWriter struct {
	out     bytes.Buffer
	scalars *json.Encoder // It writes to out.
}

func (w *jsonWriter) write(value ref.Val) (err error) {
	switch value := value.(type) {
	case types.Null:
		w.out.WriteString("null")
	case bigNumber:
		w.out.WriteString(value.digits)
	case types.Double:
		if math.IsInf(float64(value), 0) || math.IsNaN(float64(value)) {
			return fmt.Errorf("the number %v has no form in JSON: check for a division by zero", float64(value))
		}
		err = w.writeScalar(value)
	case types.Bool, types.Int, types.Uint, types.String, types.Bytes:
		err = w.writeScalar(value)
	case types.Timestamp:
		err = w.writeScalar(types.String(value.UTC().Format(timestampLayout)))
	case types.Duration:
		err = w.writeScalar(value.ConvertToType(types.StringType))
	case *types.Optional:
		if !value.HasValue() {
			return w.write(types.NullValue)
		}
		err = w.write(value.GetValue())
	case traits.Lister:
		err = w.writeList(value)
	case traits.Mapper:
		err = w.writeMap(value)
	default:
		return fmt.Errorf("a value of type %s has no form in JSON", value.Type().TypeName())
	}
	if err == nil && w.out.Len() > MaxOutput {
		return errOutputTooLarge
	}
	return err
}

func (w *jsonWriter) writeScalar(value ref.Val) error {
	if textLength(value) > MaxOutput {
		return errOutputTooLarge
	}
	if err := w.scalars.Encode(value.Value()); err != nil {
		return fmt.Errorf("encode a %s as JSON: %w", value.Type().TypeName(), err)
	}
	w.out.Truncate(w.out.Len() - 1) // Encode adds a line break.
	return nil
}

func (w *jsonWriter) writeList(list traits.Lister) error {
	w.out.WriteByte('[')
	for items, first := list.Iterator(), true; items.HasNext() == types.True; first = false {
		if !first {
			w.out.WriteByte(',')
		}
		if err := w.write(items.Next()); err != nil {
			return err
		}
	}
	return w.out.WriteByte(']')
}

func (w *jsonWriter) writeMap(mapper traits.Mapper) error {
	fields, err := fieldsOf(mapper)
	if err != nil {
		return err
	}
	w.out.WriteByte('{')
	for i, name := range slices.Sorted(maps.Keys(fields)) {
		if i > 0 {
			w.out.WriteByte(',')
		}
		if err := w.writeScalar(types.String(name)); err != nil {
			return err
		}
		w.out.WriteByte(':')
		if err := w.write(fields[name]); err != nil {
			return err
		}
	}
	return w.out.WriteByte('}')
}

// fieldsOf returns the entries of a map, with the keys converted to text.
func fieldsOf(mapper traits.Mapper) (map[string]ref.Val, error) {
	fields := map[string]ref.Val{}
	for keys := mapper.Iterator(); keys.HasNext() == types.True; {
		key := keys.Next()
		name, ok := toString(key).(types.String)
		if !ok {
			return nil, fmt.Errorf("a map has a key of type %s: use strings as keys", key.Type().TypeName())
		}
		fields[string(name)] = mapper.Get(key)
	}
	return fields, nil
}

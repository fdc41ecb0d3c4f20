package lenient

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// scalar decodes a scalar of one of the kinds that the API uses. Its errors never include the value of a string field,
// which may be a secret.
func (d *decoder) scalar(node *yaml.Node, field protoreflect.FieldDescriptor) (protoreflect.Value, error) {
	var none protoreflect.Value
	if node.Kind != yaml.ScalarNode || isNull(node) {
		return none, errors.New("must be a single value, not a list, an object or null")
	}
	text := strings.TrimSpace(node.Value)
	switch kind := field.Kind(); kind {
	case protoreflect.StringKind:
		if d.typed && node.Tag != tagString {
			return none, errors.New("must be a string, in quotes")
		}
		return protoreflect.ValueOfString(node.Value), nil
	case protoreflect.BytesKind:
		if d.typed && node.Tag == tagRawJSON {
			return protoreflect.ValueOfBytes([]byte(node.Value)), nil
		}
		b, err := fromBase64(text)
		if err != nil || d.typed && node.Tag != tagString {
			return none, errors.New("must be a string in base64, or a JSON object or list without quotes around it")
		}
		return protoreflect.ValueOfBytes(b), nil
	case protoreflect.EnumKind:
		number, err := Enum(field.Enum(), text)
		return protoreflect.ValueOfEnum(number), err
	case protoreflect.BoolKind:
		b, err := Bool(text)
		return protoreflect.ValueOfBool(b), err
	case protoreflect.Int32Kind:
		n, err := Int(text, 32)
		return protoreflect.ValueOfInt32(int32(n)), err
	case protoreflect.Int64Kind:
		n, err := Int(text, 64)
		if err != nil && field.FullName() == "ringback.v1.Tenant.storage_quota" {
			n, err = Size(text)
		}
		return protoreflect.ValueOfInt64(n), err
	case protoreflect.DoubleKind:
		f, err := parseFloat(text)
		return protoreflect.ValueOfFloat64(f), err
	default:
		return none, fmt.Errorf("a field of the kind %v cannot be read", kind)
	}
}

// fromBase64 decodes standard or URL-safe base64, with or without padding.
func fromBase64(s string) ([]byte, error) {
	encoding := base64.RawStdEncoding
	if strings.ContainsAny(s, "-_") {
		encoding = base64.RawURLEncoding
	}
	return encoding.DecodeString(strings.TrimRight(s, "="))
}

// Bool parses true/false, yes/no, on/off and 1/0, in any letter case.
func Bool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("must be true or false")
}

// Int parses a decimal integer that fits in the given number of bits. It also accepts forms such as 5.0 and 1e3, which
// some encoders write for whole numbers.
func Int(s string, bits int) (int64, error) {
	if f, err := parseFloat(s); err == nil && f == math.Trunc(f) && math.Abs(f) < 1<<53 {
		s = strconv.FormatFloat(f, 'f', 0, 64)
	}
	n, err := strconv.ParseInt(s, 10, bits)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return 0, fmt.Errorf("is out of range: it must fit in %d bits", bits)
	case err != nil:
		return 0, errors.New("must be a whole number")
	}
	return n, nil
}

func parseFloat(s string) (float64, error) {
	f, err := strconv.ParseFloat(s, 64)
	if err != nil || math.IsNaN(f) || math.IsInf(f, 0) {
		return 0, errors.New("must be a number")
	}
	return f, nil
}

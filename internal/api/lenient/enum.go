package lenient

import (
	"fmt"
	"strconv"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// Enum finds a value by its name, in any letter case and with or without the enum's prefix, or by its number.
func Enum(enum protoreflect.EnumDescriptor, s string) (protoreflect.EnumNumber, error) {
	wanted := strings.ReplaceAll(strings.TrimSpace(s), "-", "_")
	values := enum.Values()
	prefix := strings.TrimSuffix(string(values.Get(0).Name()), "UNSPECIFIED")
	var choices []string
	for i := range values.Len() {
		value := values.Get(i)
		name := string(value.Name())
		short := strings.TrimPrefix(name, prefix)
		if strings.EqualFold(wanted, name) || strings.EqualFold(wanted, short) || wanted == strconv.Itoa(int(value.Number())) {
			return value.Number(), nil
		}
		if value.Number() != 0 {
			choices = append(choices, strings.ToLower(short))
		}
	}
	return 0, fmt.Errorf("%.40q is not one of %s", s, strings.Join(choices, ", "))
}

package lenient

import (
	"fmt"
	"strconv"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// Enum returns the enum value with the given name or number. The name may be in any letter case, and may omit the
// enum's prefix.
func Enum(enum protoreflect.EnumDescriptor, s string) (protoreflect.EnumNumber, error) {
	wanted := strings.ReplaceAll(strings.TrimSpace(s), "-", "_")
	values := enum.Values()
	prefix := strings.TrimSuffix(string(values.Get(0).Name()), "UNSPECIFIED")
	var choices []string
	for i := range values.Len() {
		value := values.Get(i)
		name := string(value.Name())
		short := strings.TrimPrefix(name, prefix)
		if strings.EqualFold(wanted, name) || strings.EqualFold(wanted, short) ||
			wanted == strconv.Itoa(int(value.Number())) {
			return value.Number(), nil
		}
		if value.Number() != 0 {
			choices = append(choices, strings.ToLower(short))
		}
	}
	return 0, fmt.Errorf("%.40q is not one of %s", s, strings.Join(choices, ", "))
}

package lenient

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"
)

// Size parses a number of bytes with an optional unit, such as 500MB or 10GiB.
func Size(text string) (int64, error) {
	digits := strings.TrimRightFunc(text, unicode.IsLetter)
	unit, known := map[string]float64{
		"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
	}[strings.TrimSuffix(strings.ToLower(text[len(digits):]), "b")]
	n, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	if !known || err != nil || !(n >= 0 && n*unit < math.MaxInt64) {
		return 0, fmt.Errorf("%.100q is not a size, such as 500MB or 10GiB", text)
	}
	return int64(n * unit), nil
}

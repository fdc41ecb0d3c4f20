// Package describe formats API values, such as attempts, endpoints and durations, as text for people. The CLI and the
// console both use it, so that their wording is the same. Functions that depend on the current time take it as an
// argument.
package describe

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"google.golang.org/protobuf/reflect/protoreflect"
)

const day = 24 * time.Hour

// Enum returns the lower-case name of an enum value without its prefix, such as "pending".
func Enum(value protoreflect.Enum) string {
	values := value.Descriptor().Values()
	named := values.ByNumber(value.Number())
	if named == nil {
		return strconv.Itoa(int(value.Number()))
	}
	prefix := strings.TrimSuffix(string(values.ByNumber(0).Name()), "UNSPECIFIED")
	return strings.ToLower(strings.TrimPrefix(string(named.Name()), prefix))
}

// Count formats a number with a singular or plural noun, such as "1 attempt" or "1,200 deliveries".
func Count[N int | int32 | int64](n N, noun string) string {
	if n != 1 {
		if stem, ok := strings.CutSuffix(noun, "ry"); ok {
			noun = stem + "rie"
		}
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// Percent formats a fraction from 0 to 1 as a percentage. It rounds down, so that only 1 becomes 100%.
func Percent(share float64) string {
	return strconv.FormatFloat(float64(int(share*1000+1e-9))/10, 'f', -1, 64) + "%"
}

// ApproxDuration formats d rounded to a readable unit, such as "120 ms", "1.5 s", "12 min" or "3 days".
func ApproxDuration(d time.Duration) string {
	switch {
	case d < 999500*time.Microsecond:
		return fmt.Sprintf("%d ms", d.Round(time.Millisecond).Milliseconds())
	case d < 10*time.Second:
		return strings.TrimSuffix(fmt.Sprintf("%.1f", d.Seconds()), ".0") + " s"
	case d < 90*time.Second:
		return fmt.Sprintf("%.0f s", d.Seconds())
	case d < 90*time.Minute:
		return fmt.Sprintf("%.0f min", d.Minutes())
	case d < 2*day:
		return fmt.Sprintf("%.0f h", d.Hours())
	default:
		return fmt.Sprintf("%.0f days", d.Hours()/24)
	}
}

// Relative formats t relative to now, such as "12 min ago" or "in 5 s".
func Relative(t, now time.Time) string {
	switch d := t.Sub(now).Round(time.Second); {
	case d > 0:
		return "in " + ApproxDuration(d)
	case d < 0:
		return ApproxDuration(-d) + " ago"
	default:
		return "just now"
	}
}

// Duration formats d exactly, in the syntax that flags accept, such as "30s", "1h30m" or "7d".
func Duration(d time.Duration) string {
	if d > day && d%day == 0 {
		return fmt.Sprintf("%dd", d/day)
	}
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

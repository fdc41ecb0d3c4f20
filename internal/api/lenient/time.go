package lenient

import (
	"fmt"
	"math"
	"strings"
	"time"
)

// Duration parses the formats of time.ParseDuration, and also a leading number of 24-hour days: "90s", "7d", "1d 12h".
func Duration(s string) (time.Duration, error) {
	var total time.Duration
	for part := range strings.FieldsSeq(s) {
		d, ok := durationPart(part)
		if !ok || d < 0 && part != strings.TrimSpace(s) || total > 0 && d > math.MaxInt64-total {
			return 0, notDuration(s)
		}
		total += d
	}
	if strings.TrimSpace(s) == "" {
		return 0, notDuration(s)
	}
	return total, nil
}

func notDuration(s string) error {
	return fmt.Errorf("%.40q is not a duration: write a number with its unit, such as 1.5s, 5m, 2h or 7d", s)
}

func durationPart(s string) (time.Duration, bool) {
	number, rest, hasDays := strings.Cut(s, "d")
	if !hasDays {
		d, err := time.ParseDuration(s)
		return d, err == nil
	}
	hours, err := time.ParseDuration(number + "h")
	if err != nil || strings.Trim(number, "+-.0123456789") != "" || hours.Abs() > math.MaxInt64/24 {
		return 0, false
	}
	days := hours * 24
	if rest == "" {
		return days, true
	}
	more, err := time.ParseDuration(rest)
	return days + more, err == nil && !strings.ContainsAny(s, "+-") && more <= math.MaxInt64-days
}

// Time parses RFC 3339 and its common variants: a space instead of the T, no seconds, an offset without a colon, or
// only a date. A time without a zone is taken as UTC. The result is in UTC.
func Time(s string) (time.Time, error) {
	text := strings.ToUpper(strings.TrimSpace(s))
	if len(text) > len(time.DateOnly) && text[len(time.DateOnly)] == ' ' {
		text = strings.Replace(text, " ", "T", 1)
	}
	if clock, zone, spaced := strings.Cut(text, " "); spaced {
		switch {
		case zone == "UTC" || zone == "GMT":
			zone = "Z"
		case zone[0] >= '0' && zone[0] <= '9':
			zone = "+" + zone // A plus sign that was not escaped in a query arrives as a space.
		}
		text = clock + zone
	}
	for _, clock := range [...]string{"T15:04:05", "T15:04", ""} {
		for _, zone := range [...]string{"Z07:00", "", "Z0700", "Z07"} {
			if clock == "" && zone != "" {
				continue
			}
			t, err := time.Parse(time.DateOnly+clock+zone, text)
			t = t.UTC()
			if err == nil && t.Year() >= 1 && t.Year() <= 9999 {
				return t, nil
			}
		}
	}
	return time.Time{}, fmt.Errorf("%.40q is not a time: write it as 2026-03-03T08:05:09Z, or as a date, 2026-03-03", s)
}

// Until returns the text of a time range's exclusive end. If from and until are the same date, the range would be
// empty, so it returns the next date and the range covers that whole day. Otherwise it returns until.
func Until(from, until string) string {
	day, err := time.Parse(time.DateOnly, strings.TrimSpace(until))
	if err != nil || strings.TrimSpace(from) != strings.TrimSpace(until) {
		return until
	}
	return day.AddDate(0, 0, 1).Format(time.DateOnly)
}

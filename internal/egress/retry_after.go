package egress

import (
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	// maxRetryAfter caps Retry-After to prevent overflow. It is longer than any retention period.
	maxRetryAfter = 10 * 365 * 24 * time.Hour
	// minUnixTime is the smallest number that is read as a Unix time. It is the year 2001, or a delay of 31 years.
	minUnixTime = 1e9
)

// retryAfter parses a Retry-After value. The standard allows seconds or an HTTP date, but receivers also send Unix
// times and other date formats. It returns 0 for a time in the past, and for anything else.
func retryAfter(value string, now time.Time) time.Duration {
	if value != "" && strings.Trim(value, "0123456789.") == "" {
		seconds, _ := strconv.ParseFloat(value, 64)
		if seconds >= minUnixTime {
			// The time may be in milliseconds, microseconds or nanoseconds.
			for range 3 {
				if seconds >= 1000*minUnixTime {
					seconds /= 1000
				}
			}
			seconds = max(seconds-float64(now.UnixMilli())/1000, 0)
		}
		return time.Duration(min(seconds, maxRetryAfter.Seconds()) * float64(time.Second))
	}
	for _, layout := range []string{
		http.TimeFormat, time.RFC850, time.ANSIC, time.RFC3339, "Mon, 2 Jan 2006 15:04:05 -0700",
		"Mon, 2 Jan 2006 15:04:05 GMT", "Mon, 2 Jan 2006 15:04:05 UTC",
	} {
		if date, err := time.Parse(layout, value); err == nil {
			return min(max(date.Sub(now), 0), maxRetryAfter)
		}
	}
	return 0
}

package lenient_test

import (
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func utf16(t testing.TB, text string, order unicode.Endianness, mark unicode.BOMPolicy) []byte {
	b, err := unicode.UTF16(order, mark).NewEncoder().Bytes([]byte(text))
	require.NoError(t, err)
	return b
}

func TestText(t *testing.T) {
	const want = "{\"s\": \"æ😀\uFFFD\"}\r\n"
	for name, input := range map[string][]byte{
		"plain":            []byte(want),
		"marked":           []byte("\uFEFF" + want),
		"marked twice":     []byte("\uFEFF\uFEFF" + want),
		"UTF-16LE, marked": utf16(t, want, unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE, marked": utf16(t, want, unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE":         utf16(t, want, unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":         utf16(t, want, unicode.BigEndian, unicode.IgnoreBOM),
	} {
		got, err := lenient.Text(input)
		require.NoError(t, err, name)
		require.Equal(t, want, string(got), name)
	}
	for _, untouched := range []string{"", "1", "\x00\xff\xfe", "\xe6\xf8"} {
		got, err := lenient.Text([]byte(untouched))
		require.NoError(t, err)
		require.Equal(t, untouched, string(got))
	}
	for _, broken := range []string{
		"\xff\xfe{", "\xff\xfe\x3d\xd8", "\xff\xfe\x3d\xd8a\x00", "\xff\xfe\x00\x00{\x00\x00\x00",
	} {
		_, err := lenient.Text([]byte(broken))
		require.ErrorContains(t, err, "save it as UTF-8", "%q", broken)
	}
}

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"1.5s": 1500 * time.Millisecond, " 5m\n": 5 * time.Minute, "0": 0, "-1s": -time.Second,
		"1h30m": 90 * time.Minute, "7d": 168 * time.Hour, "1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour,
		"1d 12h": 36 * time.Hour, "-2d": -48 * time.Hour,
	} {
		got, err := lenient.Duration(text)
		require.NoError(t, err, text)
		require.Equal(t, want, got, text)
	}
	for _, text := range []string{
		"", "30", "d", "5M", "1h2d", "1d-2h", "-1d2h", "1d -2h", "1d1d", "200000d", "106751d24h", "106751d 24h", "soon",
	} {
		_, err := lenient.Duration(text)
		require.ErrorContains(t, err, "is not a duration", text)
	}
}

func TestTime(t *testing.T) {
	for text, want := range map[string]string{
		"2026-03-03T08:05:09Z":          "2026-03-03T08:05:09Z",
		" 2026-03-03t08:05:09z\n":       "2026-03-03T08:05:09Z",
		"2026-03-03 08:05:09.0":         "2026-03-03T08:05:09Z",
		"2026-03-03 08:05:09 UTC":       "2026-03-03T08:05:09Z",
		"2026-03-03T09:05:09+01:00":     "2026-03-03T08:05:09Z",
		"2026-03-03T09:05:09 01:00":     "2026-03-03T08:05:09Z",
		"2026-03-03 03:05:09 -0500":     "2026-03-03T08:05:09Z",
		"2026-03-03 10:05:09.25+02":     "2026-03-03T08:05:09.25Z",
		"2026-03-03T08:05:09,123456789": "2026-03-03T08:05:09.123456789Z",
		"2026-03-03T08:05":              "2026-03-03T08:05:00Z",
		"2026-03-03":                    "2026-03-03T00:00:00Z",
	} {
		got, err := lenient.Time(text)
		require.NoError(t, err, text)
		require.Equal(t, want, got.Format(time.RFC3339Nano), text)
	}
	for _, text := range []string{
		"", "01/02/2026", "2026-02-30", "2026-03-03 08:05:09 CET", "1772525109", "0000-01-01",
		"9999-12-31T23:00:00-05:00",
	} {
		_, err := lenient.Time(text)
		require.ErrorContains(t, err, "is not a time", text)
	}
}

func TestEnum(t *testing.T) {
	states := pb.DeliveryState(0).Descriptor()
	for _, text := range []string{
		"shelved", "Shelved", " SHELVED ", "DELIVERY_STATE_SHELVED", "delivery-state-shelved", "3",
	} {
		got, err := lenient.Enum(states, text)
		require.NoError(t, err, text)
		require.Equal(t, pb.DeliveryState_DELIVERY_STATE_SHELVED.Number(), got, text)
	}
	for _, text := range []string{"", "lost", "99", "state_shelved"} {
		_, err := lenient.Enum(states, text)
		require.ErrorContains(t, err, "is not one of pending, delivered, shelved, expired, cancelled, coalesced", text)
	}
}

func FuzzText(f *testing.F) {
	f.Add("{\"æ\": \"😀\"}")
	f.Add("\xff\xfe\x3d\xd8")
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = lenient.Text([]byte(text))
		if !utf8.ValidString(text) {
			return
		}
		got, err := lenient.Text(utf16(t, "["+text, unicode.LittleEndian, unicode.UseBOM))
		require.NoError(t, err)
		require.Equal(t, "["+text, string(got))
	})
}

func FuzzDuration(f *testing.F) {
	f.Add("1.5d 2h3m")
	f.Add("-9223372036854775808ns")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := lenient.Duration(text)
		if strict, strictErr := time.ParseDuration(text); strictErr == nil {
			require.NoError(t, err)
			require.Equal(t, strict, got)
		}
		if err == nil && got < 0 {
			require.Contains(t, text, "-", "it overflowed")
		}
	})
}

// FuzzUntil checks that the end of a range is either left alone or moved to the end of its day.
func FuzzUntil(f *testing.F) {
	f.Add("2026-03-03", " 2026-03-03")
	f.Add("2026-03-03", "2026-03-04")
	f.Add("9999-12-31", "9999-12-31")
	f.Fuzz(func(t *testing.T, from, until string) {
		end := lenient.Until(from, until)
		start, startErr := lenient.Time(from)
		if got, err := lenient.Time(end); end != until && err == nil && startErr == nil {
			require.Equal(t, 24*time.Hour, got.Sub(start))
		}
	})
}

func FuzzTime(f *testing.F) {
	f.Add("2026-03-03 08:05:09.5 +0100")
	f.Add("2026-03-03T08:05:09Z")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := lenient.Time(text)
		if err != nil {
			return
		}
		if strict, err := time.Parse(time.RFC3339, text); err == nil {
			require.Equal(t, strict.UTC(), got)
		}
		again, err := lenient.Time(got.Format(time.RFC3339Nano))
		require.NoError(t, err)
		require.Equal(t, got, again)
	})
}

package config

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const sample = `# The settings of the café.
retention: 7d
max-storage: 1.5GiB
data-dir: /var/lib/café
demo: true
max-unanswered: 10
allow-net:
  - 10.1.2.3/8
  - 192.168.0.1
ingest-addr: another-commands:1
profiles:
  notify:
    retry_delays: [5m, 1d]
`

func newFlags() (own, all *pflag.FlagSet) {
	own, all = pflag.NewFlagSet("", pflag.ContinueOnError), pflag.NewFlagSet("", pflag.ContinueOnError)
	own.Var(new(Duration), "retention", "")
	own.Var(new(Size), "max-storage", "")
	own.Var(new(Nets), "allow-net", "")
	own.String("data-dir", "", "")
	own.Bool("demo", false, "")
	own.Int("max-unanswered", 0, "")
	all.AddFlagSet(own)
	all.String("ingest-addr", "", "")
	return own, all
}

func valuesOf(flags *pflag.FlagSet) string {
	var values []string
	flags.VisitAll(func(flag *pflag.Flag) { values = append(values, flag.Value.String()) })
	return strings.Join(values, " ")
}

func write(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// encodings returns text in the encodings and line endings that editors and shells produce.
func encodings(text string) map[string]string {
	encodeUTF16 := func(order binary.ByteOrder, text string) string {
		data, _ := binary.Append(nil, order, utf16.Encode([]rune(text)))
		return string(data)
	}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"plain": text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"), "no last newline": strings.TrimSpace(text),
		"blank lines and spaces": "\n" + strings.ReplaceAll(text, "\n", "  \n\n"), "a byte-order mark": "\uFEFF" + text,
		"UTF-16": encodeUTF16(binary.LittleEndian, "\uFEFF"+crlf), "UTF-16BE": encodeUTF16(binary.BigEndian, "\uFEFF"+text),
		"UTF-16 without a mark": encodeUTF16(binary.LittleEndian, text),
	}
}

func TestFileAcceptsAnyEncodingAndKeyStyle(t *testing.T) {
	files := encodings(sample)
	files["markers"] = "---\n" + sample + "---\n"
	files["spellings"] = strings.NewReplacer(
		"7d", `"168h"`, "max-storage", "MAX_STORAGE", "1.5GiB", "1536 mib", "true", "Yes", ": 10\n", ": 010\n",
		"notify", "PROFILE_Notify",
		"retry_delays", "retryDelays", "profiles", "Profiles", "\n  - 10.1.2.3/8\n  -", " 10.0.0.0/8,").Replace(sample)
	for name, content := range files {
		own, all := newFlags()
		defaults, err := FromFile(write(t, content), own, all)
		require.NoError(t, err, name)
		require.Equal(t, "10.0.0.0/8,192.168.0.1/32 /var/lib/café true 1610612736 10 7d", valuesOf(own), name)
		require.Equal(t, 24*time.Hour, defaults[pb.Profile_PROFILE_NOTIFY].GetRetryDelays()[1].AsDuration(), name)
		require.False(t, all.Changed("ingest-addr"), name)
	}
}

func TestFileErrorsIncludeLineNumber(t *testing.T) {
	for content, words := range map[string][]string{
		"\nretension: 7d":                         {"line 2", `"retension"`},
		"\nretention: 7":                          {"line 2", "retention", "unit"},
		"\nretention: -1h":                        {"line 2", "negative"},
		"\nmax-storage: 1,5GB":                    {"line 2", "max-storage", "size"},
		"\nmax-unanswered: 1,000":                 {"line 2", "max-unanswered", "whole number"},
		"\ndemo: perhaps":                         {"line 2", "demo", "true or false"},
		"\nallow-net: [10.0.0.0/33]":              {"line 2", "10.0.0.0/33"},
		"\ndata-dir: {a: b}":                      {"line 2", "data-dir"},
		"\ndata-dir: caf\xe9":                     {"line 2", "save it as UTF-8"},
		"\nretention=7d":                          {"line 2", "keys with values"},
		"data-dir: a\nDATA_DIR: b":                {"line 2", "twice"},
		"demo: true\n---\ndemo: false":            {"line 2", "second document"},
		"profiles:\n  slack: {}":                  {"line 2", `"slack"`},
		"profiles:\n  dps: {timeuot: 1s}":         {"line 2", "timeuot"},
		"profiles:\n  dps: {}\n  PROFILE_DPS: {}": {"line 3", "twice"},
		"profiles:\n\tdps: {}":                    {"line 2", "tab"},
		"\nretention:\u00a07d\ndemo: true":        {"line 2", "no-break space"},
		"```yaml\ndemo: true\n```":                {"line 1", "Markdown"},
	} {
		own, all := newFlags()
		path := write(t, content)
		_, err := FromFile(path, own, all)
		for _, word := range append(words, path) {
			require.ErrorContains(t, err, word, content)
		}
	}
}

func TestEmptyFileChangesNothing(t *testing.T) {
	for _, content := range []string{"", "\uFEFF", "# retention: 7d\n", "---\n", "retention:\nprofiles:\n"} {
		own, all := newFlags()
		defaults, err := FromFile(write(t, content), own, all)
		require.NoError(t, err, content)
		require.Empty(t, defaults)
		require.False(t, own.Changed("retention"))
	}
}

func TestPrecedenceIsFlagsThenVariablesThenFile(t *testing.T) {
	t.Setenv("RINGBACK_RETENTION", "2d")
	t.Setenv("RINGBACK_ALLOW_NET", " 172.16.0.0/12\r")
	t.Setenv("RINGBACK_DEMO", "off")
	t.Setenv("RINGBACK_DATA_DIR", "")
	own, all := newFlags()
	require.NoError(t, own.Parse([]string{"--retention", "5m"}))
	require.NoError(t, FromEnv(own))
	_, err := FromFile(write(t, sample), own, all)
	require.NoError(t, err)
	require.Equal(t, "172.16.0.0/12 /var/lib/café false 1610612736 10 5m", valuesOf(own))

	t.Setenv("RINGBACK_MAX_STORAGE", "plenty")
	own, _ = newFlags()
	require.ErrorContains(t, FromEnv(own), "RINGBACK_MAX_STORAGE")
}

func TestSecretFileAcceptsOneLineInAnyEncoding(t *testing.T) {
	for name, content := range encodings("a secret=\n") {
		t.Setenv("KEY_FILE", write(t, content))
		text, err := Secret("KEY")
		require.NoError(t, err, name)
		require.Equal(t, "a secret=", text.Reveal(), name)
	}
	for content, words := range map[string]string{"\n": "one line", "private\nprivate\n": "one line",
		"private\xe9": "UTF-8"} {
		t.Setenv("KEY_FILE", write(t, content))
		_, err := Secret("KEY")
		require.ErrorContains(t, err, "KEY_FILE")
		require.ErrorContains(t, err, words)
		require.NotContains(t, err.Error(), "private")
	}
	t.Setenv("KEY", "too")
	_, err := Secret("KEY")
	require.ErrorContains(t, err, "keep one")
}

func FuzzFile(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("profiles: &a\n  dps: *a\n---\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		own, all := newFlags()
		if _, err := apply(text, own, all); err == nil {
			again, _ := newFlags()
			own.VisitAll(func(flag *pflag.Flag) { require.NoError(t, again.Set(flag.Name, flag.Value.String())) })
			require.Equal(t, valuesOf(own), valuesOf(again))
		}
	})
}

func FuzzValues(f *testing.F) {
	for _, seed := range []string{"1d 10m", "1h0m0s", "10.5 KiB", "9223372036854775807", "::ffff:10.0.0.1/100, 10.0.0.1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, pair := range [][2]pflag.Value{{new(Duration), new(Duration)}, {new(Size), new(Size)},
			{new(Nets), new(Nets)}} {
			if pair[0].Set(text) == nil {
				require.NoError(t, pair[1].Set(pair[0].String()))
				require.Equal(t, pair[0], pair[1])
			}
		}
	})
}

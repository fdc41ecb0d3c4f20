package cli

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/cli/manifest"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func encodeUTF16(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

// encodings returns text in the encodings and line endings that editors and shells produce. All variants have the same
// meaning and the same line numbers.
func encodings(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"plain":                 text,
		"mark":                  "\uFEFF" + text,
		"two marks":             "\uFEFF\uFEFF" + text,
		"CRLF":                  crlf,
		"CR":                    strings.ReplaceAll(text, "\n", "\r"),
		"no final newline":      strings.TrimSuffix(text, "\n"),
		"blank lines after":     text + "\n  \n\n",
		"trailing spaces":       strings.ReplaceAll(text, "\n", "  \n"),
		"UTF-16":                encodeUTF16(binary.LittleEndian, "\uFEFF"+crlf),
		"UTF-16, big-endian":    encodeUTF16(binary.BigEndian, "\uFEFF"+text),
		"UTF-16 without a mark": encodeUTF16(binary.LittleEndian, text),
	}
}

func writeTempFile(t *testing.T, name, content string) string {
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func forEachEncoding(t *testing.T, name, text string, check func(t *testing.T, path string)) {
	for way, content := range encodings(text) {
		t.Run(name+"/"+way, func(t *testing.T) { check(t, writeTempFile(t, name, content)) })
	}
}

func TestSecretFileAcceptsAnyEncoding(t *testing.T) {
	forEachEncoding(t, "key.txt", "a-long-secret\n", func(t *testing.T, path string) {
		text, err := secretOrFile("@" + path)
		require.NoError(t, err)
		require.Equal(t, "a-long-secret", text)
		key, err := (&connection{keyFile: path}).givenKey()
		require.NoError(t, err)
		require.Equal(t, "Bearer a-long-secret", key.Reveal())
	})
	_, err := secretOrFile("@" + writeTempFile(t, "two.txt", "one\ntwo\n"))
	require.ErrorContains(t, err, "must hold one line")
}

func TestSettingsFileAcceptsAnyEncoding(t *testing.T) {
	for name, text := range map[string]string{
		"endpoint.yaml": "description: blåbær 😀\nprofile: Notify\n",
		"endpoint.json": "{\n\t\"description\": \"blåbær 😀\",\n\t\"profile\": \"notify\"\n}\n",
	} {
		forEachEncoding(t, name, text, func(t *testing.T, path string) {
			got := &pb.Endpoint{}
			require.NoError(t, new(client).readMessage(path, got))
			require.True(t, proto.Equal(&pb.Endpoint{Description: "blåbær 😀", Profile: pb.Profile_PROFILE_NOTIFY}, got),
				"%v", got)
		})
		latin1 := writeTempFile(t, name, strings.ReplaceAll(text, "å", "\xe5"))
		require.ErrorContains(t, new(client).readMessage(latin1, &pb.Endpoint{}), "save it as UTF-8")
	}
}

func TestManifestAcceptsAnyEncoding(t *testing.T) {
	forEachEncoding(t, "ringback.yaml", "tenants:\n  - id: blåbær\n  - id: blåbær\n", func(t *testing.T, path string) {
		text, err := new(client).readText(path)
		require.NoError(t, err)
		_, err = manifest.Parse(text)
		require.EqualError(t, err, `"blåbær" is given twice (line 3)`)
	})
}

func TestLinesKeepBytesAndLineNumbersInAnyEncoding(t *testing.T) {
	text := `{"type": "a", "body": {"s": "æ😀", "n": 1.10}}` + "\n\n" + `{"body" : [ 9007199254740993 ] , "type": "a"}` +
		"\n"
	forEachEncoding(t, "events.jsonl", text, func(t *testing.T, path string) {
		file, err := new(client).open(path)
		require.NoError(t, err)
		defer file.Close()
		lines, err := newLineReader(file)
		require.NoError(t, err)
		bodies := map[int]string{}
		for line, err := lines.next(); !errors.Is(err, io.EOF); line, err = lines.next() {
			require.NoError(t, err)
			if len(line) > 0 {
				event, err := eventOfLine(&pb.Event{}, line, lines.number)
				require.NoError(t, err)
				bodies[lines.number] = string(event.GetBody())
			}
		}
		require.Equal(t, map[int]string{1: `{"s": "æ😀", "n": 1.10}`, 3: `[ 9007199254740993 ]`}, bodies)
	})
}

func TestInvalidLineIsRejectedWithReason(t *testing.T) {
	for line, cause := range map[string]string{
		"{\"type\": \"a\", \"content_type\": \"text/plain\", \"body\": \"bl\xe5\"}": "save the file as UTF-8",
		`{"type": "a", "type": "b"}`:            "type: is given twice",
		`{"type": "a", "body": 1, "body": 2}`:   "body: is given twice",
		`{"type": "a", "body": "{\"n\": 1}"}`:   "write the JSON itself",
		`{"type": "a", "data": {}}`:             "data: unknown field",
		`{"type": "a"},`:                        "is not a JSON object on one line",
		`{`:                                     "is not a JSON object on one line",
		`[{"type": "a"}]`:                       "with no list around them",
		`{"type": "a", "deliver_at": "1/2/26"}`: "is not a time",
	} {
		_, err := eventOfLine(&pb.Event{}, []byte(line), 1)
		require.ErrorContains(t, err, cause, line)
	}
}

func TestInterruptUnblocksStdin(t *testing.T) {
	silent, writer, err := os.Pipe()
	require.NoError(t, err)
	defer silent.Close()
	defer writer.Close()
	interrupted := make(chan struct{})
	close(interrupted)
	_, err = (&client{in: stdin{silent, interrupted}}).readText("-")
	require.ErrorIs(t, err, context.Canceled)
}

// Package lenient decodes input written by people: JSON, YAML and query strings into protobuf messages, as well as
// single times, durations, enums and text files. It accepts any form that has only one possible meaning, and rejects
// ambiguous input with an error that says why. The gateway uses it for requests, and the CLI and the configuration
// loader for files and flags.
//
// # Why not protojson
//
// encoding/json and go.yaml.in/yaml do the parsing, but the mapping to message fields is done here. protojson has no
// hook for other value formats, so it rejects "7d", "2026-03-03" and "shelved". Its errors give a position instead of a
// field path, and can quote a value that is a secret. It also reads neither YAML nor query strings.
//
// # Why not golang.org/x/text
//
// Its UTF-16 decoders replace invalid input with U+FFFD without an error, which would silently corrupt a payload or a
// secret, and they detect UTF-16 only by a byte-order mark. [Text] rejects invalid input and needs no mark. It decodes
// with unicode/utf16.
package lenient

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"unicode/utf16"
	"unicode/utf8"
)

const byteOrderMark = "\uFEFF"

var errInvalidUTF16 = errors.New("looks like UTF-16, but is not valid: save it as UTF-8")

// Text strips byte-order marks and converts UTF-16 to UTF-8. UTF-16 without a mark is detected if its first character
// is ASCII, as it always is in JSON. Other input is returned without being copied or validated.
func Text(b []byte) ([]byte, error) {
	var err error
	switch {
	case len(b) < 2:
	case bytes.HasPrefix(b, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(b, []byte("\x00\x00\xfe\xff")):
		err = errors.New("is UTF-32: save it as UTF-8")
	case b[0] == 0xff && b[1] == 0xfe, b[1] == 0 && isASCIIText(b[0]):
		b, err = fromUTF16(b, binary.LittleEndian)
	case b[0] == 0xfe && b[1] == 0xff, b[0] == 0 && isASCIIText(b[1]):
		b, err = fromUTF16(b, binary.BigEndian)
	}
	if err != nil {
		return nil, err
	}
	for bytes.HasPrefix(b, []byte(byteOrderMark)) { // A file that was converted twice has two.
		b = b[len(byteOrderMark):]
	}
	return b, nil
}

// CheckUTF8 returns an error that names the first line that is not valid UTF-8.
func CheckUTF8(text []byte) error {
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) {
			return fmt.Errorf("is not UTF-8: save it as UTF-8 (line %d)", number)
		}
	}
	return nil
}

// File reads a file and converts it with Text.
func File(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	data, err = Text(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}

func isASCIIText(c byte) bool { return c >= ' ' && c <= '~' || c == '\t' || c == '\r' || c == '\n' }

// fromUTF16 converts UTF-16 to UTF-8. It returns an error for an odd length or an unpaired surrogate.
func fromUTF16(b []byte, order binary.ByteOrder) ([]byte, error) {
	if len(b)%2 != 0 {
		return nil, errInvalidUTF16
	}
	text := make([]byte, 0, len(b)/2)
	for ; len(b) > 0; b = b[2:] {
		r := rune(order.Uint16(b))
		if utf16.IsSurrogate(r) {
			b = b[2:]
			if len(b) == 0 {
				return nil, errInvalidUTF16
			}
			r = utf16.DecodeRune(r, rune(order.Uint16(b)))
			if r == utf8.RuneError {
				return nil, errInvalidUTF16
			}
		}
		text = utf8.AppendRune(text, r)
	}
	return text, nil
}

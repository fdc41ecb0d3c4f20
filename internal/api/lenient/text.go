// Package lenient reads input as people send it. What can only mean one thing is accepted, however it is spelled;
// what is ambiguous is refused with its cause.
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

var errBrokenUTF16 = errors.New("looks like UTF-16, but is not valid: save it as UTF-8")

// Text strips a byte-order mark and decodes UTF-16. UTF-16 without a mark is recognised by an ASCII first character,
// which all JSON has. Anything else comes back as it is, uncopied and unchecked.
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

// CheckUTF8 names the first line that is in some other encoding. Which one that is cannot be told.
func CheckUTF8(text []byte) error {
	number := 0
	for line := range bytes.Lines(text) {
		if number++; !utf8.Valid(line) {
			return fmt.Errorf("is not UTF-8: save it as UTF-8 (line %d)", number)
		}
	}
	return nil
}

// File is the Text of a file.
func File(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if data, err = Text(data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}

func isASCIIText(c byte) bool { return c >= ' ' && c <= '~' || c == '\t' || c == '\r' || c == '\n' }

// fromUTF16 refuses what the library's decoders would silently replace.
func fromUTF16(b []byte, order binary.ByteOrder) ([]byte, error) {
	if len(b)%2 != 0 {
		return nil, errBrokenUTF16
	}
	text := make([]byte, 0, len(b)/2)
	for ; len(b) > 0; b = b[2:] {
		r := rune(order.Uint16(b))
		if utf16.IsSurrogate(r) {
			if b = b[2:]; len(b) == 0 {
				return nil, errBrokenUTF16
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(b))); r == utf8.RuneError {
				return nil, errBrokenUTF16
			}
		}
		text = utf8.AppendRune(text, r)
	}
	return text, nil
}

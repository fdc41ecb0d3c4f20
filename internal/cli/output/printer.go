// Package output prints the CLI's results as lines of text, aligned tables, JSON and progress bars. Package cli sends
// its output through a Printer, which adds colour on a terminal and escapes control characters in untrusted text.
package output

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
)

// Printer writes lines, tables and JSON to a stream. It escapes control characters, because ids, payloads and response
// bodies come from third parties and could otherwise manipulate the terminal.
type Printer struct {
	w      io.Writer
	colour bool
}

// NewPrinter returns a Printer for w. It uses colour if w is a terminal, unless NO_COLOR is set or TERM is "dumb".
func NewPrinter(w io.Writer) Printer {
	return Printer{w, IsTerminal(w) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

// Writer returns the underlying stream, for output that must not be escaped.
func (p Printer) Writer() io.Writer { return p.w }

// IsTerminal reports whether stream, which is a reader or a writer, is a terminal.
func IsTerminal(stream any) bool {
	file, ok := stream.(interface{ Fd() uintptr })
	return ok && term.IsTerminal(int(file.Fd()))
}

// Styled is a single line of text with a colour or weight.
type Styled struct {
	Text string
	sgr  string // The parameter of the ANSI "select graphic rendition" sequence, or empty for no style.
}

// Plain returns text without a style.
func Plain(text string) Styled { return Styled{text, ""} }

// Bold returns text in bold.
func Bold(text string) Styled { return Styled{text, "1"} }

// Dim returns text in a faint colour.
func Dim(text string) Styled { return Styled{text, "2"} }

// Red returns text in red.
func Red(text string) Styled { return Styled{text, "31"} }

// Green returns text in green.
func Green(text string) Styled { return Styled{text, "32"} }

// Yellow returns text in yellow.
func Yellow(text string) Styled { return Styled{text, "33"} }

// State returns the name of a delivery state or an endpoint health in the matching colour.
func State(name string) Styled {
	switch name {
	case "delivered", "active":
		return Green(name)
	case "pending", "paused":
		return Yellow(name)
	case "shelved", "expired", "failing", "disabled":
		return Red(name)
	default:
		return Dim(name)
	}
}

// Block is text whose line breaks and tabs Linef prints unescaped.
type Block string

// Linef prints a formatted line. It escapes the control characters in every argument. Arguments other than integers are
// converted to strings, so use %s for them.
func (p Printer) Linef(format string, args ...any) {
	safe := make([]any, len(args))
	for i, arg := range args {
		switch arg := arg.(type) {
		case Styled:
			safe[i] = p.paint(arg)
		case Block:
			safe[i] = Escape(strings.ReplaceAll(string(arg), "\r\n", "\n"), "\n\t")
		case int, int32, int64:
			safe[i] = arg
		default:
			safe[i] = Escape(fmt.Sprint(arg), "")
		}
	}
	fmt.Fprintf(p.w, format+"\n", safe...)
}

// Quote prints a payload or response body with a bar before each line, to set it apart from Ringback's own output.
func (p Printer) Quote(indent string, body []byte) {
	for line := range bytes.Lines(body) {
		p.Linef("%s%s %s", indent, Dim("│"), Block(bytes.TrimRight(line, "\r\n")))
	}
}

func (p Printer) paint(s Styled) string {
	text := Escape(s.Text, "")
	if !p.colour || s.sgr == "" {
		return text
	}
	return "\x1b[" + s.sgr + "m" + text + "\x1b[0m"
}

// Escape replaces invalid UTF-8 and control characters with Go escape sequences, except for the characters in kept.
func Escape(text, kept string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 || isControl(r) && !strings.ContainsRune(kept, r) {
			out.WriteString(strings.Trim(strconv.QuoteToASCII(text[:size]), `"`))
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

// isControl reports whether r can move the cursor, change the terminal's state or reorder the surrounding text.
func isControl(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
}

package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
)

// A printer is the only way to the terminal. Ids, payloads and answers are other people's text, so it lets no
// control character through.
type printer struct {
	w      io.Writer
	colour bool
}

func newPrinter(w io.Writer) printer {
	return printer{w, isTerminal(w) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

// isTerminal takes a reader or a writer.
func isTerminal(stream any) bool {
	file, ok := stream.(interface{ Fd() uintptr })
	return ok && term.IsTerminal(int(file.Fd()))
}

// A styled is one line of text with its colour.
type styled struct{ text, sgr string }

func plain(text string) styled  { return styled{text, ""} }
func bold(text string) styled   { return styled{text, "1"} }
func dim(text string) styled    { return styled{text, "2"} }
func red(text string) styled    { return styled{text, "31"} }
func green(text string) styled  { return styled{text, "32"} }
func yellow(text string) styled { return styled{text, "33"} }

// byState colours the name of a delivery's state or an endpoint's health.
func byState(name string) styled {
	switch name {
	case "delivered", "active":
		return green(name)
	case "pending", "paused":
		return yellow(name)
	case "shelved", "expired", "failing", "disabled":
		return red(name)
	default:
		return dim(name)
	}
}

// A block is text that may keep its line breaks and tabs.
type block string

// say prints one line. Every argument that is text is neutralised.
func (p printer) say(format string, args ...any) {
	safe := make([]any, len(args))
	for i, arg := range args {
		switch arg := arg.(type) {
		case styled:
			safe[i] = p.paint(arg)
		case block:
			safe[i] = neutralise(strings.ReplaceAll(string(arg), "\r\n", "\n"), "\n\t")
		case int, int32, int64:
			safe[i] = arg
		default:
			safe[i] = neutralise(fmt.Sprint(arg), "")
		}
	}
	fmt.Fprintf(p.w, format+"\n", safe...)
}

// quote prints a payload or an answer, set off from what Ringback itself says.
func (p printer) quote(indent string, body []byte) {
	for line := range bytes.Lines(body) {
		p.say("%s%s %s", indent, dim("│"), block(bytes.TrimRight(line, "\r\n")))
	}
}

func (p printer) paint(s styled) string {
	text := neutralise(s.text, "")
	if !p.colour || s.sgr == "" {
		return text
	}
	return "\x1b[" + s.sgr + "m" + text + "\x1b[0m"
}

// neutralise spells out, as Go would, whatever a terminal might act on and is not among kept.
func neutralise(text, kept string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 || acts(r) && !strings.ContainsRune(kept, r) {
			out.WriteString(strings.Trim(strconv.QuoteToASCII(text[:size]), `"`))
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

// acts reports whether r can move the cursor, change the terminal or reorder the text around it.
func acts(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
}

// json prints a value on one line.
func (p printer) json(value any) error {
	text, err := encodeJSON(value)
	if err == nil {
		_, err = fmt.Fprintln(p.w, text)
	}
	return err
}

// encodeJSON is compact, and escapes the controls that JSON itself would let through. Messages are spelled as in REST.
func encodeJSON(value any) (string, error) {
	if message, ok := value.(proto.Message); ok {
		value = apiJSON{message}
	}
	var compact bytes.Buffer
	encoder := json.NewEncoder(&compact)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return "", err
	}
	var out strings.Builder
	for _, r := range strings.TrimSpace(compact.String()) {
		if acts(r) {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String(), nil
}

// An apiJSON lets a message stand inside other JSON.
type apiJSON struct{ proto.Message }

func (m apiJSON) MarshalJSON() ([]byte, error) {
	return protojson.MarshalOptions{UseProtoNames: true, EmitDefaultValues: true}.Marshal(m.Message)
}

func asJSON[M proto.Message](messages []M) []apiJSON {
	all := make([]apiJSON, len(messages))
	for i, message := range messages {
		all[i] = apiJSON{message}
	}
	return all
}

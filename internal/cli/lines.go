package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// lineReader reads UTF-8 or UTF-16 text line by line, with any line ending. It streams UTF-8, but reads UTF-16 into
// memory first.
type lineReader struct {
	in      *bufio.Reader
	waiting [][]byte // Lines not yet returned. One read yields several if they end in a bare carriage return.
	number  int      // The number of the last line returned.
}

func newLineReader(source io.Reader) (*lineReader, error) {
	in := bufio.NewReaderSize(source, 1<<20)
	if head, _ := in.Peek(2); len(head) == 2 && (head[0] == 0 || head[1] == 0 || head[0] >= 0xfe) {
		data, err := io.ReadAll(in)
		if err != nil {
			return nil, fmt.Errorf("read input: %w", err)
		}
		data, err = lenient.Text(data)
		if err != nil {
			return nil, invalidInputf("the input %v", err)
		}
		in.Reset(bytes.NewReader(data))
	}
	return &lineReader{in: in}, nil
}

// next returns the next line without surrounding white space, or io.EOF.
func (r *lineReader) next() ([]byte, error) {
	if len(r.waiting) == 0 {
		line, err := r.in.ReadBytes('\n')
		if err != nil && (len(line) == 0 || !errors.Is(err, io.EOF)) {
			return nil, err
		}
		r.waiting = bytes.Split(bytes.TrimRight(line, "\r\n"), []byte("\r"))
	}
	line := r.waiting[0]
	r.waiting, r.number = r.waiting[1:], r.number+1
	// Concatenated files can have a byte-order mark at the start of any line.
	return bytes.TrimSpace(bytes.TrimLeft(line, "\uFEFF")), nil
}

// drained reports whether all buffered input has been returned, so that next may block on a slow pipe.
func (r *lineReader) drained() bool { return len(r.waiting) == 0 && r.in.Buffered() == 0 }

// startsMultilineJSON reports whether line starts a JSON document that spans several lines. Such input is rejected,
// because some of its later lines could be mistaken for events.
func startsMultilineJSON(line []byte) bool {
	return string(line) == "{" || string(line) == "[" || bytes.HasPrefix(line, []byte("[{")) && !json.Valid(line)
}

// eventOfLine returns the event for one input line. If the flags give a type, the line is the event's body. Otherwise
// the line is a whole event, whose fields override the flags.
func eventOfLine(flags *pb.Event, line []byte, number int) (*pb.Event, error) {
	if len(line) > maxRead {
		return nil, errors.New("is too long: publish this event alone, with --upload")
	}
	event := proto.CloneOf(flags)
	if key := flags.GetIdempotencyKey(); key != "" {
		event.IdempotencyKey = fmt.Sprintf("%s:%d", key, number)
	}
	event.ContentType = cmp.Or(event.GetContentType(), jsonType)
	if flags.GetType() != "" {
		event.Body = line
		return event, nil
	}

	if !utf8.Valid(line) {
		return nil, errors.New("is not UTF-8: save the file as UTF-8")
	}
	rest, body, err := cutBody(line)
	if err != nil {
		return nil, err
	}
	own := &pb.Event{}
	if err := lenient.JSON(rest, own); err != nil {
		return nil, err
	}
	clearReplacedLists(event.ProtoReflect(), own.ProtoReflect())
	proto.Merge(event, own)
	event.Body, err = bodyOfLine(body, event.GetContentType())
	if body == nil {
		event.ContentType = cmp.Or(own.GetContentType(), flags.GetContentType())
	}
	return event, err
}

// cutBody returns the line with its body replaced by null, and the raw body. The body is handled separately because a
// line holds it as plain JSON, while the API's JSON expects base64.
func cutBody(line []byte) (rest []byte, body json.RawMessage, err error) {
	if err := json.Unmarshal(line, new(json.RawMessage)); err != nil {
		return nil, nil, fmt.Errorf("is not a JSON object on one line: %w", err)
	}
	tokens := json.NewDecoder(bytes.NewReader(line))
	if first, _ := tokens.Token(); first != json.Delim('{') {
		return nil, nil, errors.New("is not a JSON object: write one event on each line, with no list around them")
	}
	for rest = line; tokens.More(); {
		var value json.RawMessage
		name, _ := tokens.Token() // The line is valid, so nothing fails.
		_ = tokens.Decode(&value)
		if name != "body" {
			continue
		}
		if body != nil {
			return nil, nil, errors.New("body: is given twice: keep one")
		}
		end := int(tokens.InputOffset())
		rest, body = slices.Concat(line[:end-len(value)], []byte("null"), line[end:]), value
	}
	return rest, body, nil
}

// bodyOfLine returns the bytes to publish for a line's body. A JSON body is kept byte for byte. A body of another
// content type is given as a JSON string, which is decoded.
func bodyOfLine(body json.RawMessage, contentType string) ([]byte, error) {
	var text string
	isString := bytes.HasPrefix(body, []byte(`"`)) && json.Unmarshal(body, &text) == nil
	switch isJSON := strings.Contains(strings.ToLower(contentType), "json"); {
	case isString && isJSON:
		return nil, errors.New("body: is a string: write the JSON itself, or give the content_type of the text")
	case isString:
		return []byte(text), nil
	default:
		return body, nil
	}
}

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

// A lineReader reads text line by line, however it was saved. UTF-8 is streamed; UTF-16 is read whole.
type lineReader struct {
	in      *bufio.Reader
	waiting [][]byte // Lines that ended in a bare carriage return.
	number  int      // Of the last line read.
}

func newLineReader(source io.Reader) (*lineReader, error) {
	in := bufio.NewReaderSize(source, 1<<20)
	if head, _ := in.Peek(2); len(head) == 2 && (head[0] == 0 || head[1] == 0 || head[0] >= 0xfe) {
		data, err := io.ReadAll(in)
		if err != nil {
			return nil, err
		}
		if data, err = lenient.Text(data); err != nil {
			return nil, refused("the input %v", err)
		}
		in.Reset(bytes.NewReader(data))
	}
	return &lineReader{in: in}, nil
}

// next is the next line, trimmed, or io.EOF.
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
	return bytes.TrimSpace(bytes.TrimLeft(line, "\uFEFF")), nil // Files that were joined have a mark each.
}

// drained reports whether next may have to wait, as it does on a slow pipe.
func (r *lineReader) drained() bool { return len(r.waiting) == 0 && r.in.Buffered() == 0 }

// opensDocument reports whether a line is the start of indented JSON, some of whose later lines would pass for events.
func opensDocument(line []byte) bool {
	return string(line) == "{" || string(line) == "[" || bytes.HasPrefix(line, []byte("[{")) && !json.Valid(line)
}

// eventOfLine makes a line's event. With a type in the flags the line is the body; else it is an event, whose fields
// beat the flags.
func eventOfLine(flags *pb.Event, line []byte, number int) (*pb.Event, error) {
	if len(line) > maxRead {
		return nil, errors.New("is too long")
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
	dropLists(event.ProtoReflect(), own.ProtoReflect())
	proto.Merge(event, own)
	event.Body, err = bodyOfLine(body, event.GetContentType())
	if body == nil {
		event.ContentType = cmp.Or(own.GetContentType(), flags.GetContentType())
	}
	return event, err
}

// cutBody takes the body out of a line, where the API's JSON would have base64, and leaves null in its place.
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
			return nil, nil, errors.New("body: is given twice")
		}
		end := int(tokens.InputOffset())
		rest, body = slices.Concat(line[:end-len(value)], []byte("null"), line[end:]), value
	}
	return rest, body, nil
}

// bodyOfLine keeps JSON byte for byte. A body of any other type is written as a string.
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

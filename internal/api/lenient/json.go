package lenient

import (
	"bytes"
	"encoding/json"
	"errors"
	"strconv"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// JSON decodes protobuf's JSON form into a message. It accepts the encodings, enums, times and durations that Text,
// Enum, Time and Duration do. Fields may have their proto or lowerCamelCase names, and unknown fields are rejected.
// A bytes field may be given as an object or a list, whose text becomes its value byte for byte. Errors are API errors
// that name the field.
func JSON(data []byte, into proto.Message) error {
	text, err := Text(data)
	if err != nil {
		return apierr.Invalid("", "the JSON %v", err)
	}
	if err := checkSyntax(text); err != nil {
		return err
	}
	tokens := json.NewDecoder(bytes.NewReader(text))
	tokens.UseNumber()
	reader := treeReader{text: text, tokens: tokens}
	tree, err := reader.read(into.ProtoReflect().Descriptor(), 0)
	if err != nil {
		return err
	}
	return (&decoder{typed: true}).message(tree, into.ProtoReflect(), "")
}

func checkSyntax(text []byte) error {
	for at := 0; at < len(text); {
		r, size := utf8.DecodeRune(text[at:])
		if r == utf8.RuneError && size == 1 {
			return apierr.Invalid("", "the JSON is not UTF-8 at %s: save it as UTF-8", position(text[:at+1]))
		}
		at += size
	}
	if json.Valid(text) {
		return nil
	}
	err := json.Unmarshal(text, new(json.RawMessage))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		text = text[:syntax.Offset]
	}
	return apierr.Invalid("", "not valid JSON at %s: %v", position(text), err)
}

// position returns the line and column of the last character in read.
func position(read []byte) string {
	line := bytes.Count(read, []byte("\n")) + 1
	column := utf8.RuneCount(read[bytes.LastIndexByte(read, '\n')+1:])
	return "line " + strconv.Itoa(line) + ", column " + strconv.Itoa(max(column, 1))
}

// treeReader reads valid JSON into a tree of YAML nodes, so that one decoder handles both formats.
type treeReader struct {
	text   []byte
	tokens *json.Decoder
	nodes  nodeCounter
}

// read reads one value. message is the type of the value or of its items, or nil if that is not a message.
func (r *treeReader) read(message protoreflect.MessageDescriptor, depth int) (*yaml.Node, error) {
	if err := r.nodes.add(depth); err != nil {
		return nil, err
	}
	token, err := r.tokens.Token()
	if err != nil {
		return nil, apierr.Invalid("", "not valid JSON: %v", err)
	}
	switch token := token.(type) {
	case string:
		return scalar(tagString, token), nil
	case json.Number:
		return scalar(tagFloat, string(token)), nil
	case bool:
		return scalar(tagBool, strconv.FormatBool(token)), nil
	case nil:
		return scalar(tagNull, ""), nil
	}
	node := &yaml.Node{Kind: yaml.SequenceNode}
	if token == json.Delim('{') {
		node.Kind = yaml.MappingNode
	}
	for r.tokens.More() {
		var child *yaml.Node
		if count := len(node.Content); node.Kind == yaml.MappingNode && count%2 == 1 {
			child, err = r.readField(message, node.Content[count-1].Value, depth+1)
		} else {
			child, err = r.read(message, depth+1)
		}
		if err != nil {
			return nil, err
		}
		node.Content = append(node.Content, child)
	}
	_, err = r.tokens.Token() // The closing bracket.
	return node, err
}

// readField reads the value of the named field of message, which may be nil. An object or a list in a bytes field is
// kept as text, and counts as one node.
func (r *treeReader) readField(message protoreflect.MessageDescriptor, name string, depth int) (*yaml.Node, error) {
	var field protoreflect.FieldDescriptor
	if message != nil {
		field = fieldNamed(message, name)
	}
	if field == nil {
		return r.read(nil, depth)
	}
	next := bytes.TrimLeft(r.text[r.tokens.InputOffset():], ": \t\r\n")
	if field.Kind() != protoreflect.BytesKind || field.IsList() || next[0] != '{' && next[0] != '[' {
		return r.read(field.Message(), depth)
	}
	var raw json.RawMessage
	if err := r.tokens.Decode(&raw); err != nil {
		return nil, apierr.Invalid("", "not valid JSON: %v", err)
	}
	return scalar(tagRawJSON, string(raw)), r.nodes.add(depth)
}

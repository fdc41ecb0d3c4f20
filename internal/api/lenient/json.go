package lenient

import (
	"bytes"
	"encoding/json"
	"errors"
	"strconv"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// JSON decodes protobuf's JSON form into a message. It accepts the encodings, enums, times and durations that Text,
// Enum, Time and Duration do. Fields may have their proto or lowerCamelCase names, and unknown fields are rejected.
// Errors are API errors that name the field.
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
	tree, err := readTree(tokens, new(nodeCounter), 0)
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

// readTree reads one JSON value into a tree of YAML nodes, so that one decoder handles both formats.
func readTree(tokens *json.Decoder, nodes *nodeCounter, depth int) (*yaml.Node, error) {
	if err := nodes.add(depth); err != nil {
		return nil, err
	}
	token, err := tokens.Token()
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
	for tokens.More() {
		child, err := readTree(tokens, nodes, depth+1)
		if err != nil {
			return nil, err
		}
		node.Content = append(node.Content, child)
	}
	_, err = tokens.Token() // The closing bracket.
	return node, err
}

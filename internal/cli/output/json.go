package output

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
)

// JSON prints value as one line of JSON.
func (p Printer) JSON(value any) error {
	text, err := EncodeJSON(value)
	if err == nil {
		_, err = fmt.Fprintln(p.w, text)
	}
	return err
}

// EncodeJSON returns value as compact JSON. It also escapes the control characters that JSON allows unescaped.
// Proto messages are encoded as in the REST API.
func EncodeJSON(value any) (string, error) {
	if message, ok := value.(proto.Message); ok {
		value = ProtoJSON{message}
	}
	var compact bytes.Buffer
	encoder := json.NewEncoder(&compact)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return "", fmt.Errorf("encode JSON: %w", err)
	}
	var out strings.Builder
	for _, r := range strings.TrimSpace(compact.String()) {
		if isControl(r) {
			fmt.Fprintf(&out, `\u%04x`, r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String(), nil
}

// ProtoJSON wraps a proto message so that encoding/json encodes it as the REST API does.
type ProtoJSON struct{ proto.Message }

// MarshalJSON implements json.Marshaler.
func (m ProtoJSON) MarshalJSON() ([]byte, error) {
	return protojson.MarshalOptions{UseProtoNames: true, EmitDefaultValues: true}.Marshal(m.Message)
}

// ProtoJSONList wraps each message in a ProtoJSON.
func ProtoJSONList[M proto.Message](messages []M) []ProtoJSON {
	all := make([]ProtoJSON, len(messages))
	for i, message := range messages {
		all[i] = ProtoJSON{message}
	}
	return all
}

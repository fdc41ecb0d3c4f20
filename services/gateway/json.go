package gateway

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"reflect"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	jsonType = "application/json"
	textType = "text/plain; charset=utf-8"
)

// marshal encodes a message as one line of JSON, with proto field names and with default values included.
func marshal(m proto.Message) ([]byte, error) {
	if polled, ok := m.(*pb.PollDeliveriesResponse); ok {
		return append(profile.PolledJSON(polled.GetEvents()), '\n'), nil
	}
	b, err := protojson.MarshalOptions{UseProtoNames: true, EmitDefaultValues: true}.Marshal(m)
	if err != nil {
		return nil, fmt.Errorf("encode response: %w", err)
	}
	line := bytes.NewBuffer(make([]byte, 0, len(b)+1))
	err = json.Compact(line, b) // protojson varies its spaces from build to build.
	return append(line.Bytes(), '\n'), err
}

func writeMessage(w http.ResponseWriter, m proto.Message) error {
	b, err := marshal(m)
	if err == nil {
		w.Header().Set("Content-Type", jsonType)
		_, _ = w.Write(b)
	}
	return err
}

// encodeJSON writes value as JSON without HTML escaping, so that the ampersands in URLs stay readable.
func encodeJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// marshaler makes the generated routes use the gateway's JSON encoding, regardless of the request's Content-Type.
type marshaler struct{ runtime.JSONPb }

func (*marshaler) Marshal(v any) ([]byte, error) { return marshal(v.(proto.Message)) }

func (*marshaler) NewDecoder(r io.Reader) runtime.Decoder {
	return runtime.DecoderFunc(func(v any) error {
		into, ok := v.(proto.Message)
		if !ok { // The body is one field of the request, and v points at that field.
			field := reflect.ValueOf(v).Elem()
			field.Set(reflect.New(field.Type().Elem()))
			into = field.Interface().(proto.Message)
		}
		body, err := io.ReadAll(r)
		if err != nil || len(bytes.TrimSpace(body)) == 0 {
			return err
		}
		return lenient.JSON(body, into)
	})
}

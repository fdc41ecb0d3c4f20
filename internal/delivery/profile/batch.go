package profile

import (
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"encoding/json"
	"slices"
	"strings"

	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// BatchOverhead is the length of a batch's body without its elements and the commas between them.
const BatchOverhead = len(`{"events":[]}`)

// An Element is one delivery in a batched request.
type Element struct {
	DeliveryID string
	JSON       []byte
}

// NewElement returns the envelope of a delivery, with the delivery's id added. The headers of a batched request cannot
// depend on one event, so the event's own headers, if it has any, become a field too.
func NewElement(m Message) Element {
	out := make([]byte, 0, len(m.Body)+len(m.Event.GetType())+128)
	out = append(appendString(append(out, `{"id":`...), m.DeliveryID), ',')
	out = appendData(appendEnvelopeFields(out, m), m)
	if len(m.Headers) > 0 {
		encoded, _ := json.Marshal(m.Headers) // Marshalling strings cannot fail.
		out = append(append(out, `,"headers":`...), encoded...)
	}
	return Element{m.DeliveryID, append(out, '}')}
}

// Data returns the value of "data" in a delivery's envelope.
func Data(m Message) []byte { return appendData(nil, m) }

// PolledMessage returns the message whose envelope has the fields of a polled event.
func PolledMessage(event *pb.PolledEvent) Message {
	return Message{DeliveryID: event.GetId(), Body: event.GetData(), Headers: event.GetHeaders(), Event: &storedpb.Event{
		Type: event.GetType(), OccurredAt: event.GetTimestamp().AsTime().UnixNano(),
		Json: true, Size: int64(len(event.GetData())),
	}}
}

// PolledJSON encodes polled events like the body of a batched request. protojson would encode each `data` in base64.
func PolledJSON(events []*pb.PolledEvent) []byte {
	elements := make([]Element, len(events))
	for i, event := range events {
		elements[i] = NewElement(PolledMessage(event))
	}
	return Message{}.WithBatch(elements).Body
}

// WithBatch returns m with its delivery and its event replaced by a batch of deliveries.
func (m Message) WithBatch(elements []Element) Message {
	size := BatchOverhead
	for _, element := range elements {
		size += len(element.JSON) + 1
	}
	body := append(make([]byte, 0, size), `{"events":[`...)
	for _, element := range elements {
		body = append(append(body, element.JSON...), ',')
	}
	m.DeliveryID, m.Headers = batchID(elements), nil
	return m.WithBody(append(bytes.TrimSuffix(body, []byte(",")), "]}"...), jsonType)
}

// WithBody returns a message whose request has exactly this body and content type. It can be built only by a profile
// that signs.
func (m Message) WithBody(body []byte, contentType string) Message {
	m.Event = &storedpb.Event{Id: m.Event.GetId(), ContentType: contentType, Size: int64(len(body))}
	m.Body, m.Envelope, m.RawBody, m.ownBody = body, nil, true, true
	return m
}

// batchID derives the id of a request from the ids of all its deliveries. A retry that is grouped differently gets
// another id, so a receiver that drops repeated ids does not drop deliveries that it has not seen.
func batchID(elements []Element) string {
	ids := make([]string, len(elements))
	for i, element := range elements {
		ids[i] = element.DeliveryID
	}
	slices.Sort(ids)
	sum := sha256.Sum256([]byte(strings.Join(ids, ",")))
	return "bat_" + strings.ToLower(base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(sum[:16]))
}

package profile

import (
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	jsonType = "application/json"
	// timestampLayout always has six fractional digits, because some receivers parse a fixed format.
	timestampLayout = "2006-01-02T15:04:05.000000Z07:00"
)

func isJSONBody(event *storedpb.Event) bool { return event.GetJson() && !event.GetUploaded() }

// sendsPayloadInline reports whether a signed request contains the payload itself instead of a URL to fetch it from.
func sendsPayloadInline(event *storedpb.Event, rawBody bool) bool {
	return isJSONBody(event) || rawBody && !event.GetUploaded()
}

// buildSigned builds a request that follows the Standard Webhooks specification.
func buildSigned(m Message) (Request, error) {
	body, contentType := m.Body, m.Event.GetContentType()
	if !m.RawBody || m.Event.GetUploaded() {
		body, contentType = envelope(m), jsonType
	}
	timestamp := strconv.FormatInt(m.Now.Unix(), 10)
	signatures, err := sign(m.Secrets, m.DeliveryID, timestamp, body)
	if err != nil {
		return Request{}, err
	}
	headers := []Header{
		{"Content-Type", contentType},
		{"webhook-id", m.DeliveryID},
		{"webhook-timestamp", timestamp},
		{"webhook-signature", signatures},
	}
	if contentType == "" {
		headers = headers[1:]
	}
	return Request{Headers: headers, Body: body}, nil
}

// NewEnvelope returns a buffer for an event's payload, which the caller must fill. If the payload is a JSON body, the
// buffer is part of the event's envelope, which is returned too. All requests for the event can then share one copy of
// the payload, whether they send the envelope or the bare payload.
func NewEnvelope(event *storedpb.Event) (envelope, payload []byte) {
	size := int(event.GetSize())
	if !isJSONBody(event) || size == 0 {
		return nil, make([]byte, size)
	}
	head := appendEnvelopeHead(nil, Message{Event: event})
	envelope = make([]byte, len(head)+size+1)
	copy(envelope, head)
	envelope[len(envelope)-1] = '}'
	return envelope, envelope[len(head):][:size:size]
}

// appendEnvelopeHead appends the part of the envelope that precedes the value of "data".
func appendEnvelopeHead(out []byte, m Message) []byte {
	return appendEnvelopeFields(append(out, '{'), m)
}

// appendEnvelopeFields is like appendEnvelopeHead, without the opening brace.
func appendEnvelopeFields(out []byte, m Message) []byte {
	out = appendString(append(out, `"type":`...), m.Event.GetType())
	out = m.occurredAt().AppendFormat(append(out, `,"timestamp":"`...), timestampLayout)
	return append(out, `","data":`...)
}

// envelope returns the JSON body {"type", "timestamp", "data"}. It is built by hand so that the published JSON is
// copied byte for byte, which encoding/json would not do.
func envelope(m Message) []byte {
	if m.Envelope != nil {
		return m.Envelope
	}
	out := appendEnvelopeHead(make([]byte, 0, len(m.Body)+len(m.Event.GetType())+80), m)
	return append(appendData(out, m), '}')
}

// appendData appends the value of the envelope's "data": the published JSON, or a URL from which to fetch the payload.
func appendData(out []byte, m Message) []byte {
	switch {
	case isJSONBody(m.Event) && len(m.Body) > 0:
		out = append(out, m.Body...)
	case m.Event.GetSize() == 0 && !m.Event.GetUploaded():
		out = append(out, "{}"...)
	default:
		url, expires := m.Retrieve()
		out = appendString(append(out, `{"retrieve_url":`...), url)
		out = expires.UTC().AppendFormat(append(out, `,"expires_at":"`...), time.RFC3339)
		out = append(out, `"}`...)
	}
	return out
}

func appendString(out []byte, s string) []byte {
	if strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }) {
		quoted, _ := json.Marshal(s) // Marshalling a string cannot fail.
		return append(out, quoted...)
	}
	return append(append(append(out, '"'), s...), '"')
}

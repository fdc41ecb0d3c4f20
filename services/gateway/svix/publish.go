package svix

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	maxMessageChannels = 5
	// maxBody is the gRPC API's limit on an event's body. A larger payload is uploaded.
	maxBody         = 1 << 20
	uploadChunkSize = 256 << 10

	jsonType = "application/json"
	pingType = "svix.ping"
)

type messageIn struct {
	EventType              string             `json:"eventType"`
	EventID                optional[string]   `json:"eventId"`
	Channels               optional[[]string] `json:"channels"`
	Payload                json.RawMessage    `json:"payload"`
	PayloadRetentionPeriod *int               `json:"payloadRetentionPeriod"`
	Application            *appIn             `json:"application"`
	TransformationsParams  struct {
		RawPayload *string           `json:"rawPayload"`
		Headers    map[string]string `json:"headers"`
	} `json:"transformationsParams"`
}

// eventOf validates a message and converts it.
func (c *call) eventOf(in messageIn) (*pb.Event, error) {
	if days := in.PayloadRetentionPeriod; days != nil && (*days < 5 || *days > 90) {
		return nil, invalid("payloadRetentionPeriod", "must be from 5 to 90 days")
	}
	event := &pb.Event{
		Type: in.EventType, Subjects: in.Channels.value, Reference: in.EventID.value, UniqueReference: in.EventID.set,
		Body: in.Payload, ContentType: jsonType,
	}
	if raw := in.TransformationsParams.RawPayload; raw != nil {
		event.Body, event.ContentType = []byte(*raw), rawContentType(*raw, in.TransformationsParams.Headers)
	} else if !isObject(in.Payload) {
		return nil, invalid("payload", "is required, and must be a JSON object")
	}
	return event, cmp.Or(
		c.checkName("eventType", in.EventType),
		c.checkUID("eventId", in.EventID, messagePrefix),
		c.checkNames("channels", in.Channels, maxMessageChannels),
	)
}

// rawContentType returns the content type to store for a raw payload. Ringback refuses a body that is wrongly declared
// as JSON, so such a payload gets none. The svix profile then declares it as JSON, as Svix does.
func rawContentType(payload string, headers map[string]string) string {
	contentType := jsonType
	for name, value := range headers {
		if strings.EqualFold(name, "Content-Type") {
			contentType = value
		}
	}
	if strings.Contains(strings.ToLower(contentType), "json") && !json.Valid([]byte(payload)) {
		return "application/octet-stream"
	}
	return contentType
}

func (c *call) createMessage() (response, error) {
	in, bodyErr := decode[messageIn](c)
	withContent, paramErr := c.boolParam("with_content", true)
	event, eventErr := c.eventOf(in)
	if err := cmp.Or(bodyErr, paramErr, eventErr); err != nil {
		return response{}, err
	}
	if err := c.findOrCreateApp(in.Application); err != nil {
		return response{}, err
	}
	event.IdempotencyKey = c.idempotencyKey()
	message, err := c.publish(event, withContent)
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusAccepted, message)
}

// publish publishes an event, and returns it as a message. For a repeated request, it returns the first one's message.
func (c *call) publish(event *pb.Event, withContent bool) (_ *messageOut, err error) {
	payload := event.GetBody()
	if len(payload) > maxBody {
		event.Body = nil
		event.PayloadId, err = c.upload(payload, event.GetContentType())
		if err != nil {
			return nil, err
		}
	}
	published, err := c.ingest.Publish(c.ctx, &pb.PublishRequest{
		TenantId: c.tenant.GetId(), Event: event, PrivateIdempotencyKey: true, IgnoreChangedBody: true,
	})
	if err != nil {
		return nil, err
	}
	if published.GetDuplicate() {
		first, err := c.query.GetEvent(c.ctx, &pb.GetEventRequest{TenantId: c.tenant.GetId(), Id: published.GetId()})
		if err == nil {
			return c.showMessage(first, withContent)
		}
		// The key may only publish, or the history is unavailable. The request is most likely the same as the first.
	}
	event.Id = published.GetId()
	if !withContent {
		payload = []byte(noPayload)
	}
	return newMessageOut(event, payload), nil
}

func (c *call) upload(payload []byte, contentType string) (payloadID string, err error) {
	stream, err := c.ingest.UploadPayload(c.ctx)
	if err != nil {
		return "", err
	}
	for chunk := range slices.Chunk(payload, uploadChunkSize) {
		err := stream.Send(&pb.UploadPayloadRequest{TenantId: c.tenant.GetId(), ContentType: contentType, Data: chunk})
		if err != nil {
			break // CloseAndRecv returns the cause.
		}
	}
	uploaded, err := stream.CloseAndRecv()
	return uploaded.GetPayloadId(), err
}

func (c *call) sendExample() (response, error) {
	in, err := decode[struct {
		EventType    string `json:"eventType"`
		ExampleIndex uint16 `json:"exampleIndex"`
	}](c)
	if err := cmp.Or(err, c.checkName("eventType", in.EventType)); err != nil {
		return response{}, err
	}
	payload, err := c.example(in.EventType, int(in.ExampleIndex))
	if err != nil {
		return response{}, err
	}
	message, err := c.publish(&pb.Event{
		Type: in.EventType, Body: payload, ContentType: jsonType, EndpointIds: []string{c.endpoint.GetId()},
	}, true)
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusOK, message)
}

// example returns one of the examples in version 1 of a type's schema, or else the catalogue's own example.
func (c *call) example(eventType string, index int) ([]byte, error) {
	if eventType == pingType {
		return []byte(`{"success":true}`), nil
	}
	entry, err := c.admin.GetEventType(c.ctx, &pb.GetEventTypeRequest{Name: eventType})
	if err != nil && !isNotFound(err) {
		return nil, err
	}
	schema := schemasOf(entry).GetFields()["1"].GetStructValue()
	if examples := schema.GetFields()["examples"].GetListValue().GetValues(); index < len(examples) {
		return encode(examples[index].AsInterface())
	}
	if entry.GetExample() != nil && index == 0 {
		return encode(entry.GetExample().AsInterface())
	}
	return nil, badRequest("invalid_scheme",
		`the event type %q has no such example: add it to schemas["1"].examples`, eventType)
}

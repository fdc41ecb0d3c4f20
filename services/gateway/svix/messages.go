package svix

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The payloads that stand in for one that is not shown.
const (
	noPayload      = `{}`
	expiredPayload = `{"expired":true}`
	hugePayload    = `{"tooLarge":true}`
)

type messageOut struct {
	ID        string          `json:"id"`
	EventID   *string         `json:"eventId"`
	EventType string          `json:"eventType"`
	Channels  []string        `json:"channels"`
	Payload   json.RawMessage `json:"payload"`
	Timestamp time.Time       `json:"timestamp"`
}

func messageID(event *pb.Event) string { return messagePrefix.from(id.Event, event.GetId()) }

func newMessageOut(event *pb.Event, payload []byte) *messageOut {
	eventID, _ := id.Event.Parse(event.GetId())
	return &messageOut{
		ID: messageID(event), EventID: orNull(event.GetReference()), EventType: event.GetType(),
		Channels: event.GetSubjects(), Payload: asObject(payload), Timestamp: eventID.Time(),
	}
}

func isObject(document []byte) bool {
	return bytes.HasPrefix(bytes.TrimSpace(document), []byte("{")) && json.Valid(document)
}

// asObject wraps a payload that is not a JSON object, because the typed clients cannot decode anything else.
func asObject(payload []byte) json.RawMessage {
	if isObject(payload) {
		return payload
	}
	wrapped, _ := encode(map[string]string{"raw": string(payload)}) // Encoding strings cannot fail.
	return wrapped
}

func (c *call) showMessage(event *pb.Event, withContent bool) (*messageOut, error) {
	if !withContent {
		return newMessageOut(event, []byte(noPayload)), nil
	}
	payload, err := c.readPayload(event)
	return newMessageOut(event, payload), err
}

func (c *call) readPayload(event *pb.Event) ([]byte, error) {
	if event.GetSize() > profile.MaxSvixPayload {
		return []byte(hugePayload), nil
	}
	var payload []byte
	chunks, err := c.query.GetPayload(c.ctx, &pb.GetPayloadRequest{TenantId: c.tenant.GetId(), Id: event.GetId()})
	for err == nil {
		var chunk *pb.PayloadChunk
		chunk, err = chunks.Recv()
		payload = append(payload, chunk.GetData()...)
	}
	switch {
	case errors.Is(err, io.EOF):
		return payload, nil
	case status.Code(err) == codes.FailedPrecondition, isNotFound(err):
		return []byte(expiredPayload), nil
	case status.Code(err) == codes.PermissionDenied: // A broadcast whose payload this tenant may not see.
		return []byte(noPayload), nil
	}
	return nil, err
}

// findMessage finds the message that the path names by its id or its eventId.
func (c *call) findMessage() (err error) {
	name := c.r.PathValue("msg")
	if eventID, ok := messagePrefix.parse(name); ok {
		c.event, err = c.query.GetEvent(c.ctx, &pb.GetEventRequest{TenantId: c.tenant.GetId(), Id: id.Event.Format(eventID)})
		if isNotFound(err) {
			return notFound("message", name)
		}
		return err
	}
	request := &pb.ListEventsRequest{TenantId: c.tenant.GetId(), Reference: name, PageSize: 1, Consistent: true}
	for c.event, err = range paging.All(c.ctx, c.query.ListEvents, request, (*pb.ListEventsResponse).GetEvents) {
		return err
	}
	return notFound("message", name)
}

// matchingEvent returns the event with an id, or nil if it does not pass the filters or is past the retention.
func (c *call) matchingEvent(eventID string, f filters) (*pb.Event, error) {
	event, known := c.events[eventID]
	if !known {
		var err error
		event, err = c.query.GetEvent(c.ctx, &pb.GetEventRequest{TenantId: c.tenant.GetId(), Id: eventID})
		if err != nil && !isNotFound(err) {
			return nil, err
		}
		c.events[eventID] = event
	}
	if !f.matchesEvent(event) {
		return nil, nil
	}
	return event, nil
}

func (c *call) getMessage() (response, error) {
	withContent, err := c.boolParam("with_content", true)
	if err != nil {
		return response{}, err
	}
	message, err := c.showMessage(c.event, withContent)
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusOK, message)
}

func (c *call) listMessages() (response, error) {
	p, positionErr := c.position(true)
	f, filtersErr := c.filters()
	after, afterErr := p.nativeAfter(messagePrefix, id.Event, nil)
	if err := cmp.Or(positionErr, filtersErr, afterErr); err != nil {
		return response{}, err
	}
	request := &pb.ListEventsRequest{
		TenantId: c.tenant.GetId(), Type: f.onlyType(), Subject: f.channel, From: f.from, Until: f.until,
		StartAfter: after, OldestFirst: !p.descending, PageSize: p.pageSize(), Consistent: true,
	}
	events := paging.All(c.ctx, c.query.ListEvents, request, (*pb.ListEventsResponse).GetEvents)
	return list(p, events, messageID, func(event *pb.Event) (*messageOut, error) {
		if !f.matchesEvent(event) {
			return nil, nil
		}
		return c.showMessage(event, f.withContent)
	})
}

func (c *call) expungeMessage() (response, error) {
	_, err := c.ingest.DeletePayload(c.ctx, &pb.DeletePayloadRequest{TenantId: c.tenant.GetId(), Id: c.event.GetId()})
	return noContent(err)
}

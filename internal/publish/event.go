package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// MaxBody is the maximum size of an event's body, in bytes.
const MaxBody = 1 << 20

// newStoredEvent validates an event's fields and converts it to its stored form. The id, the targets and any uploaded
// payload are added later.
func newStoredEvent(given *pb.Event, now time.Time) (*storedpb.Event, error) {
	if given == nil {
		return nil, apierr.Invalid("event", "is required")
	}
	subjects, subjectsErr := Subjects(given.GetSubjects())
	occurredAt, occurredErr := Nanos("occurred_at", given.GetOccurredAt())
	deliverAt, deliverErr := Nanos("deliver_at", given.GetDeliverAt())
	if err := cmp.Or(
		CheckName("type", given.GetType(), MaxName),
		CheckContentType(given.GetContentType()),
		CheckText("reference", given.GetReference(), maxReference),
		CheckText("source_id", given.GetSourceId(), maxReference),
		CheckText("idempotency_key", given.GetIdempotencyKey(), MaxName),
		checkHeaders(given.GetHeaders()),
		subjectsErr, occurredErr, deliverErr,
	); err != nil {
		return nil, err
	}
	if given.GetUniqueReference() && given.GetReference() == "" {
		return nil, apierr.Invalid("reference", "is required with unique_reference")
	}
	if len(given.GetBody()) > MaxBody {
		return nil, apierr.TooLarge("body", "1 MiB; a larger payload can be uploaded")
	}
	event := &storedpb.Event{
		Type: given.GetType(), Body: given.GetBody(), ContentType: given.GetContentType(), Subjects: subjects,
		Reference: given.GetReference(), SourceId: given.GetSourceId(), IdempotencyKey: given.GetIdempotencyKey(),
		OccurredAt: cmp.Or(occurredAt, now.Truncate(time.Millisecond).UnixNano()), Headers: given.GetHeaders(),
	}
	if deliverAt > now.UnixNano() {
		event.DeliverAt = deliverAt
	}
	return event, nil
}

// checkHeaders validates an event's headers like those of an endpoint with the default profile.
func checkHeaders(headers map[string]string) error {
	if len(headers) == 0 {
		return nil
	}
	standard, _ := profile.For(pb.Profile_PROFILE_STANDARD)
	return cmp.Or(egress.CheckHeaders(headers), standard.Check(&pb.Endpoint{Headers: headers}))
}

// Nanos validates the timestamp in a request field and returns it in Unix nanoseconds, or 0 if it is nil.
func Nanos(field string, t *timestamppb.Timestamp) (int64, error) {
	if t == nil {
		return 0, nil
	}
	if year := t.AsTime().Year(); !t.IsValid() || year < 1700 || year > 2200 {
		return 0, apierr.Invalid(field, "must be a time from the year 1700 to 2200")
	}
	return t.AsTime().UnixNano(), nil
}

// checkPayload resolves the event's payload, which is its body or an upload, and validates it against the schema of the
// event type if there is one.
func (p *Publisher) checkPayload(ctx context.Context, call Call, payloadID string, event *storedpb.Event) (err error) {
	if payloadID == "" {
		err = readBody(event)
	} else {
		err = p.attach(ctx, call.Tenant.UID, payloadID, event)
	}
	eventType := p.registry.EventType(event.GetType())
	if err != nil || eventType == nil || eventType.GetSchema() == nil || call.Test {
		return err
	}
	if payloadID == "" {
		if len(event.GetBody()) == 0 {
			return eventType.Check("body", []byte("{}")) // Receivers get an empty body as {}.
		}
		if !event.GetJson() {
			return apierr.Invalid("content_type", "must be JSON, since the type %q has a schema", event.GetType())
		}
		return eventType.Check("body", event.GetBody())
	}
	if event.GetSize() > MaxBody {
		return apierr.TooLarge("payload_id", "1 MiB for a type that has a schema: use a type without one")
	}
	payload, err := p.log.Payload(ctx, call.Tenant.UID, event)
	if err != nil {
		return fmt.Errorf("open upload: %w", err)
	}
	defer payload.Close()
	document, err := io.ReadAll(payload)
	if err != nil {
		return apierr.Unavailable("the payload could not be read: %v; try again", err)
	}
	return cmp.Or(checkNesting("payload_id", document), eventType.Check("payload_id", document))
}

func (p *Publisher) attach(ctx context.Context, tenant id.UID, payloadID string, event *storedpb.Event) error {
	if len(event.GetBody()) > 0 {
		return apierr.Invalid("payload_id", "takes the place of body: give one of them")
	}
	uploaded, ok := id.Payload.Parse(payloadID)
	if !ok {
		return apierr.Invalid("payload_id", "is not the id of an upload: give the payload_id that the upload returned")
	}
	event.Object, event.Uploaded = id.Payload.Format(uploaded), true
	var object eventlog.Object
	err := p.log.RetryPayloads(ctx, func(ctx context.Context) (err error) {
		object, err = p.log.Object(ctx, tenant, event.GetObject())
		return err
	})
	if errors.Is(err, broker.ErrNotFound) {
		return apierr.NotFound("payload_id", payloadID)
	}
	if err != nil {
		return fmt.Errorf("look up upload: %w", err)
	}
	if p.log.Now().Sub(uploaded.Time()) > broker.UploadTTL {
		return apierr.Invalid("payload_id", "was uploaded more than 24 hours ago: upload it again")
	}
	event.Size, event.ContentType = object.Size, cmp.Or(event.GetContentType(), object.ContentType)
	return nil
}

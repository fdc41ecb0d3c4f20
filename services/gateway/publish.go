package gateway

import (
	"net/http"
	"unicode/utf8"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// publish takes the request's body and Content-Type as the event's, and its other fields from the query.
func (routes restRoutes) publish(w http.ResponseWriter, r *http.Request, path map[string]string) error {
	event, err := describeEvent(r)
	if err != nil {
		return err
	}
	if event.Body, err = routes.read(r, limit{"body", "1 MiB", 1 << 20}, true); err != nil {
		return err
	}
	// An upload has its own type, and many clients send a Content-Type even with no body.
	if event.GetContentType() == "" && event.GetPayloadId() == "" {
		if event.ContentType, err = contentTypeOf(r); err != nil {
			return err
		}
	}
	response, err := routes.ingest.Publish(restCall(r), &pb.PublishRequest{TenantId: path["tenant_id"], Event: event})
	if err != nil {
		return err
	}
	return writeMessage(w, response)
}

func describeEvent(r *http.Request) (*pb.Event, error) {
	query, err := parseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	for name := range query {
		switch name {
		case "body", "id", "size", "tenant_id", "tenantId", "created_at", "createdAt", "delivery_ids", "deliveryIds", "erased_at", "erasedAt":
			return nil, apierr.Invalid(name, "cannot be given as a query parameter")
		}
	}
	event := new(pb.Event)
	if err := lenient.Query(query, event); err != nil {
		return nil, err
	}
	switch key, err := asText("Idempotency-Key", r.Header.Get("Idempotency-Key")); {
	case err != nil:
		return nil, err
	case event.GetIdempotencyKey() == "":
		event.IdempotencyKey = key
	case key != "" && key != event.GetIdempotencyKey():
		return nil, apierr.Invalid("idempotency_key", "differs from the Idempotency-Key header")
	}
	return event, nil
}

func contentTypeOf(r *http.Request) (string, error) {
	return asText("Content-Type", r.Header.Get(declaredType))
}

func asText(name, value string) (string, error) {
	if !utf8.ValidString(value) {
		return "", apierr.Invalid(name, "is not UTF-8")
	}
	return value, nil
}

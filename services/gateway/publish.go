package gateway

import (
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"

	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// publish publishes one event. The request's body and Content-Type become the event's, and the other fields come from
// the query string.
func (routes restRoutes) publish(w http.ResponseWriter, r *http.Request, path map[string]string) error {
	event, err := eventFromQuery(r)
	if err != nil {
		return err
	}
	event.Body, err = routes.read(r, bodyLimit{"body", "1 MiB; upload a larger one to …/payloads", 1 << 20}, true)
	if err != nil {
		return err
	}
	// An uploaded payload already has a content type, and many clients send a Content-Type even without a body.
	if event.GetContentType() == "" && event.GetPayloadId() == "" {
		event.ContentType, err = contentTypeOf(r)
		if err != nil {
			return err
		}
	}
	response, err := routes.ingest.Publish(restContext(r), &pb.PublishRequest{TenantId: path["tenant_id"], Event: event})
	if event.GetType() == "" && strings.HasPrefix(status.Convert(err).Message(), "type: ") {
		return apierr.Invalid("type", "is required, as a query parameter: POST /v1/tenants/%s/events?type=invoice.paid "+
			`with the payload alone as the body. To send whole events as JSON, POST {"events": [{"type": "invoice.paid", `+
			`"body": {"total": 120}}]} to /v1/tenants/%[1]s/events:batch`, url.PathEscape(path["tenant_id"]))
	}
	if err != nil {
		return err
	}
	return writeMessage(w, response)
}

func eventFromQuery(r *http.Request) (*pb.Event, error) {
	query, err := parseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	for name := range query {
		switch name {
		case "headers":
			return nil, apierr.Invalid(name, "give each one as header=Name:value")
		case "body", "id", "size", "tenant_id", "tenantId", "created_at", "createdAt", "delivery_ids", "deliveryIds",
			"erased_at", "erasedAt":
			return nil, apierr.Invalid(name, "cannot be given as a query parameter: "+
				"the payload is the request's body, the tenant is in the path, and Ringback sets ids, sizes and such times")
		}
	}
	event := new(pb.Event)
	event.Headers, err = headersFromQuery(query["header"])
	if err != nil {
		return nil, err
	}
	delete(query, "header")
	if err := lenient.Query(query, event); err != nil {
		return nil, err
	}
	switch key, err := requireUTF8("Idempotency-Key", r.Header.Get("Idempotency-Key")); {
	case err != nil:
		return nil, err
	case event.GetIdempotencyKey() == "":
		event.IdempotencyKey = key
	case key != "" && key != event.GetIdempotencyKey():
		return nil, apierr.Invalid("idempotency_key", "differs from the Idempotency-Key header: give only one of the two")
	}
	return event, nil
}

func headersFromQuery(values []string) (map[string]string, error) {
	if len(values) == 0 {
		return nil, nil
	}
	headers := map[string]string{}
	for _, header := range values {
		name, value, hasColon := strings.Cut(header, ":")
		name = strings.TrimSpace(name)
		if _, repeated := headers[name]; repeated {
			return nil, apierr.Invalid("header", "%.100q is given twice: keep one", name)
		}
		if !hasColon || !utf8.ValidString(header) {
			return nil, apierr.Invalid("header", "write it as header=Name:value, in UTF-8")
		}
		headers[name] = strings.TrimSpace(value)
	}
	return headers, nil
}

func contentTypeOf(r *http.Request) (string, error) {
	return requireUTF8("Content-Type", r.Header.Get(declaredType))
}

func requireUTF8(name, value string) (string, error) {
	if !utf8.ValidString(value) {
		return "", apierr.Invalid(name, "is not UTF-8: send it as UTF-8 or ASCII")
	}
	return value, nil
}

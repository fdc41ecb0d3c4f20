package publish

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	// UnknownType is the content type of a body that was published without one.
	UnknownType = "application/octet-stream"
	jsonType    = "application/json"
	formType    = "application/x-www-form-urlencoded" // The default of `curl -d`, whatever the body is.
	maxNesting  = 128
)

// CheckContentType rejects a value that cannot be sent as a Content-Type header. An empty value is allowed.
func CheckContentType(contentType string) error {
	if err := CheckText("content_type", contentType, MaxName); err != nil || contentType == "" {
		return err
	}
	if kind, subtype, _ := strings.Cut(mediaType(contentType), "/"); kind == "" || subtype == "" {
		return apierr.Invalid("content_type", "%q is not a media type, such as application/json", contentType)
	}
	return nil
}

func mediaType(contentType string) string {
	media, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(media))
}

// readBody detects whether the event's body is JSON, and sets its size and content type. JSON is converted to UTF-8
// without a byte order mark. No other change is made to the body.
func readBody(event *storedpb.Event) error {
	defer func() { event.Size = int64(len(event.GetBody())) }()
	media := mediaType(event.GetContentType())
	declared := media == jsonType || media == "text/json" || strings.HasSuffix(media, "+json")
	event.ContentType = cmp.Or(event.GetContentType(), UnknownType)
	if len(event.GetBody()) == 0 || !declared && media != "" && media != formType {
		return nil
	}
	text, err := plainJSON(event.GetBody())
	if err != nil && declared {
		return apierr.Invalid("body",
			"is declared as JSON, but is not: %v; correct it, or give its real content type", err)
	}
	if err != nil {
		return nil
	}
	if len(text) > MaxBody {
		return apierr.TooLarge("body", "1 MiB, as UTF-8; a larger payload can be uploaded")
	}
	if !declared {
		event.ContentType = jsonType
	} else if !bytes.HasSuffix(event.GetBody(), text) {
		event.ContentType = media // Drop the charset parameter, which no longer applies.
	}
	event.Body, event.Json = text, true
	return checkNesting("body", text)
}

func plainJSON(body []byte) ([]byte, error) {
	text, err := lenient.Text(body)
	switch {
	case err != nil:
		return nil, err
	case !utf8.Valid(text):
		return nil, errors.New("it is neither UTF-8 nor UTF-16")
	// This accepts the same texts as json.Valid, and is several times faster. The second option allows escaped halves
	// of surrogate pairs.
	case jsontext.Value(text).IsValid(jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)):
		return text, nil
	}
	err = json.Unmarshal(text, new(json.RawMessage))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("%w, at byte %d", err, syntax.Offset)
	}
	return nil, err
}

// checkNesting rejects JSON that is nested too deeply, to limit the work for filters, schemas and receivers.
func checkNesting(field string, document []byte) error {
	if bytes.Count(document, []byte("{"))+bytes.Count(document, []byte("[")) <= maxNesting {
		return nil
	}
	depth, quoted := 0, false
	for i := 0; i < len(document); i++ {
		switch c := document[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '}' || c == ']':
			depth--
		case c == '{' || c == '[':
			depth++
			if depth > maxNesting {
				return apierr.Invalid(field, "is nested deeper than the limit of %d levels", maxNesting)
			}
		}
	}
	return nil
}

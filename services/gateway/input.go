package gateway

import (
	"bytes"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"os"
	"strings"
	"unicode/utf8"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/lenient"
)

// bodyLimit is the maximum size of a request body.
type bodyLimit struct {
	field string // What the error calls the body, such as "form".
	name  string // The limit as the error states it, such as "1 MiB".
	bytes int64
}

// open returns a reader of the body that fails once the limit is exceeded. If Content-Length already exceeds the limit,
// open returns an error without reading.
func (l bodyLimit) open(r *http.Request) (io.Reader, error) {
	if coding := r.Header.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return nil, httpError{
			http.StatusUnsupportedMediaType, codes.InvalidArgument, "Content-Encoding: send the body uncompressed",
		}
	}
	if r.ContentLength > l.bytes {
		return nil, apierr.TooLarge(l.field, l.name)
	}
	return http.MaxBytesReader(nil, r.Body, l.bytes), nil
}

func (l bodyLimit) read(r *http.Request) ([]byte, error) {
	body, err := l.open(r)
	if err != nil || r.ContentLength == 0 {
		return nil, err
	}
	var b []byte
	// Allocate up front only for a small body. A large one gets memory as its bytes arrive.
	if r.ContentLength > 0 && r.ContentLength <= chunkSize {
		b = make([]byte, r.ContentLength)
		_, err = io.ReadFull(body, b)
	} else {
		b, err = io.ReadAll(chargeToBudget(r, body))
	}
	if err != nil {
		return nil, l.classifyError(err)
	}
	return b, nil
}

// classifyError converts an error from reading the body into the error to send to the client.
func (l bodyLimit) classifyError(err error) error {
	if _, classified := errors.AsType[httpError](err); classified {
		return err
	}
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return apierr.TooLarge(l.field, l.name)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return httpError{
			http.StatusRequestTimeout, codes.DeadlineExceeded, l.field + ": it came too slowly: send it again, without pauses",
		}
	}
	return apierr.Invalid(l.field, "it was cut short: check Content-Length, and send it again")
}

// parseQuery parses a query string, treating a semicolon as ordinary text, as in `text/xml;charset=UTF-8`. Its error
// does not quote the input, which may contain a password.
func parseQuery(raw string) (url.Values, error) {
	values, err := url.ParseQuery(strings.ReplaceAll(raw, ";", "%3B"))
	if err != nil {
		return nil, apierr.Invalid("", "the parameters cannot be read: write a percent sign as %%25, and send at most 10,000")
	}
	return values, nil
}

// form holds the parameters of a request, from both its body and its query string.
type form struct{ url.Values }

func readForm(r *http.Request, limit bodyLimit) (form, error) {
	query, err := parseQuery(r.URL.RawQuery)
	if err != nil {
		return form{}, err
	}
	body, err := limit.read(r)
	if err != nil {
		return form{}, err
	}
	var values url.Values
	if kind, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind == "multipart/form-data" {
		values, err = parseMultipart(body, params["boundary"])
	} else {
		values, err = parseQuery(strings.TrimRight(string(body), "\r\n"))
	}
	if err != nil {
		return form{}, err
	}
	for name, more := range query {
		values[name] = append(values[name], more...)
	}
	return form{values}, nil
}

// parseMultipart parses a multipart form. The content of an uploaded file becomes the value of its field.
func parseMultipart(body []byte, boundary string) (url.Values, error) {
	values, parts := make(url.Values), multipart.NewReader(bytes.NewReader(body), boundary)
	for {
		part, err := parts.NextPart()
		if err == io.EOF { //nolint:errorlint // A wrapped EOF is a form that was cut short.
			return values, nil
		}
		var value []byte
		if err == nil {
			value, err = io.ReadAll(part)
		}
		if err != nil {
			return nil, apierr.Invalid("", "the multipart form cannot be read: check the boundary in Content-Type")
		}
		values.Add(part.FormName(), string(value))
	}
}

// require returns an error if any of the named parameters is missing or is not UTF-8.
func (f form) require(names ...string) error {
	for _, name := range names {
		if strings.TrimSpace(f.Get(name)) == "" {
			return apierr.Invalid(name, "is required")
		}
	}
	return f.checkText(names...)
}

// checkText returns an error if any of the named parameters is not UTF-8, which protobuf strings must be.
func (f form) checkText(names ...string) error {
	for _, name := range names {
		if !utf8.ValidString(f.Get(name)) {
			return apierr.Invalid(name, "is not UTF-8: encode it as UTF-8")
		}
	}
	return nil
}

// credentials returns an Authorization value made from Crossref's `usr` and `pwd` parameters. If both are absent, it
// returns the request's Authorization header.
func (f form) credentials(r *http.Request) string {
	if f.Has("usr") || f.Has("pwd") {
		return basicAuth(f.Get("usr"), f.Get("pwd"))
	}
	return r.Header.Get("Authorization")
}

// readQuery sets the fields of a message from the query string and rejects unknown parameters.
func readQuery(r *http.Request, into proto.Message) error {
	query, err := parseQuery(r.URL.RawQuery)
	if err != nil {
		return err
	}
	return lenient.Query(query, into)
}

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

// A limit is the most bytes that a request's body may have, and how a refusal names that.
type limit struct {
	field, name string
	bytes       int64
}

// open gives the body, which fails once it is past the limit. A length that is declared to be is refused unread.
func (l limit) open(r *http.Request) (io.Reader, error) {
	if coding := r.Header.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return nil, refusal{http.StatusUnsupportedMediaType, codes.InvalidArgument, "Content-Encoding: send the body uncompressed"}
	}
	if r.ContentLength > l.bytes {
		return nil, apierr.TooLarge(l.field, l.name)
	}
	return http.MaxBytesReader(nil, r.Body, l.bytes), nil
}

func (l limit) read(r *http.Request) ([]byte, error) {
	body, err := l.open(r)
	if err != nil || r.ContentLength == 0 {
		return nil, err
	}
	var b []byte
	if r.ContentLength > 0 && r.ContentLength <= stride { // A longer claim gets its memory as the bytes arrive.
		b = make([]byte, r.ContentLength)
		_, err = io.ReadFull(body, b)
	} else {
		b, err = io.ReadAll(charged(r, body))
	}
	if err != nil {
		return nil, l.explain(err)
	}
	return b, nil
}

// explain words an error from reading the body.
func (l limit) explain(err error) error {
	if _, worded := errors.AsType[refusal](err); worded {
		return err
	}
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return apierr.TooLarge(l.field, l.name)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return refusal{http.StatusRequestTimeout, codes.DeadlineExceeded, l.field + ": it came too slowly"}
	}
	return apierr.Invalid(l.field, "it was cut short")
}

// parseQuery takes a semicolon as text, as in `text/xml;charset=UTF-8`. Its error repeats nothing, since a query may
// hold a password.
func parseQuery(raw string) (url.Values, error) {
	values, err := url.ParseQuery(strings.ReplaceAll(raw, ";", "%3B"))
	if err != nil {
		return nil, apierr.Invalid("", "the parameters cannot be read: write a percent sign as %%25, and send at most 10,000")
	}
	return values, nil
}

// A form is the parameters of a request, from its body and its query.
type form struct{ url.Values }

func readForm(r *http.Request, most limit) (form, error) {
	query, err := parseQuery(r.URL.RawQuery)
	if err != nil {
		return form{}, err
	}
	body, err := most.read(r)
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

// parseMultipart takes a file as the value of its field.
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
			return nil, apierr.Invalid("", "the multipart form cannot be read")
		}
		values.Add(part.FormName(), string(value))
	}
}

// require refuses a form in which any of these parameters is missing.
func (f form) require(names ...string) error {
	for _, name := range names {
		if strings.TrimSpace(f.Get(name)) == "" {
			return apierr.Invalid(name, "is required")
		}
	}
	return f.checkText(names...)
}

// checkText refuses parameters that could not travel in a protobuf string.
func (f form) checkText(names ...string) error {
	for _, name := range names {
		if !utf8.ValidString(f.Get(name)) {
			return apierr.Invalid(name, "is not UTF-8")
		}
	}
	return nil
}

// credentials are Crossref's `usr` and `pwd` or, without them, the request's own.
func (f form) credentials(r *http.Request) string {
	if f.Has("usr") || f.Has("pwd") {
		return basic(f.Get("usr"), f.Get("pwd"))
	}
	return r.Header.Get("Authorization")
}

// readQuery sets the fields of a message from the request's query, and refuses any other parameter.
func readQuery(r *http.Request, into proto.Message) error {
	query, err := parseQuery(r.URL.RawQuery)
	if err != nil {
		return err
	}
	return lenient.Query(query, into)
}

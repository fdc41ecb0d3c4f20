package console

import (
	"bytes"
	"cmp"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// view is the value passed to a template: the request, and the data of the page or partial template.
type view struct {
	*pageRequest
	Data any
}

// With returns a view of the same request with other data, to pass to a partial template.
func (req view) With(data any) view { return view{req.pageRequest, data} }

// parsePages parses each page template together with the layout and the shared partial templates.
func (c *console) parsePages() map[string]*template.Template {
	shared := template.Must(template.New("layout.html").Funcs(c.functions()).ParseFS(files, "templates/*.html"))
	names, _ := fs.Glob(files, "templates/pages/*.html") // Only a bad pattern fails.
	pages := map[string]*template.Template{}
	for _, name := range names {
		page := template.Must(template.Must(shared.Clone()).ParseFS(files, name))
		pages[strings.TrimSuffix(path.Base(name), ".html")] = page
	}
	return pages
}

func (c *console) functions() template.FuncMap {
	return template.FuncMap{
		"link":        c.link,
		"product":     func() string { return cmp.Or(c.portal.name, "Ringback") },
		"logo":        c.logoLink,
		"themed":      func() bool { return c.portal.theme != nil },
		"join":        strings.Join,
		"number":      humanize.Comma,
		"size":        func(n int64) string { return humanize.IBytes(uint64(n)) },
		"excerpt":     func(b []byte) excerpt { return newExcerpt(b, int64(len(b))) },
		"json":        jsonExcerpt,
		"filterError": describe.FilterError,
		"enum":        describe.Enum,
		"percent":     describe.Percent,
		"sentence":    describe.Sentence,
		"outcome":     describe.Outcome,
		"cause":       describe.Cause,
		"health":      describe.Health,
		"certificate": describe.Certificate,
		"signature":   describe.Signature,
		"isolate":     isolate,
		"isolateAll":  isolateAll,
		"plain":       withoutDirectionControls,
		"auth":        describe.Auth,
		"retries":     describe.Retries,
		"limits":      describe.Limits,
		"destination": describe.Destination,
		"diagnosis":   func(e *pb.Endpoint) string { return describe.Diagnosis(e, time.Now()) },
		"span":        func(d *durationpb.Duration) string { return describe.ApproxDuration(d.AsDuration()) },
		"relative":    func(t *timestamppb.Timestamp) string { return describe.Relative(t.AsTime(), time.Now()) },
		"time":        func(t *timestamppb.Timestamp) string { return describe.Time(t.AsTime()) },
	}
}

func (c *console) render(req *pageRequest, code int, page string, data any) error {
	var html bytes.Buffer
	if err := c.pages()[page].Execute(&html, view{req, data}); err != nil {
		return fmt.Errorf("render page %s: %w", page, err)
	}
	if req.Caller == nil {
		c.setFraming(req.w, page == "message") // It has no controls, unlike the sign-in page.
	}
	req.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	req.w.WriteHeader(code)
	_, _ = html.WriteTo(req.w) // This fails only if the client has disconnected.
	return nil
}

type messagePage struct{ Title, Text string }

func (c *console) notFound(*pageRequest) error {
	return status.Error(codes.NotFound, "there is no page at this address")
}

// renderError renders err as an error page, or as the sign-in page if the session is not valid.
func (c *console) renderError(req *pageRequest, err error) {
	st := status.Convert(err)
	page := messagePage{Text: withoutDirectionControls(describe.Sentence(st.Message()))}
	switch st.Code() {
	case codes.Canceled:
		return
	case codes.Unauthenticated:
		if c.askToSignIn(req) == nil {
			return
		}
	case codes.NotFound:
		page.Title = "Not found"
	case codes.PermissionDenied:
		page.Title = "Not allowed"
	case codes.InvalidArgument, codes.AlreadyExists, codes.FailedPrecondition, codes.ResourceExhausted:
		page.Title = "That did not work"
	default:
		c.log.Error("console page failed", "path", req.r.URL.Path, "error", err)
		page = messagePage{
			"This page cannot be shown right now", "A service that it needs did not respond. Try again in a moment.",
		}
	}
	if err := c.render(req, runtime.HTTPStatusFromCode(st.Code()), "message", page); err != nil {
		http.Error(req.w, page.Text, http.StatusInternalServerError)
	}
}

// isInputError reports whether the user can fix err by changing the form's input.
func isInputError(err error) bool {
	switch status.Code(err) {
	case codes.InvalidArgument, codes.AlreadyExists, codes.FailedPrecondition, codes.ResourceExhausted:
		return true
	default:
		return false
	}
}

// pager holds the links to the first and the next page of a list. A link is empty if it does not apply.
type pager struct{ First, Next string }

func (c *console) pager(req *pageRequest, nextToken string) pager {
	var p pager
	query := req.r.URL.Query()
	query.Del("done")
	if query.Has("page") {
		query.Del("page")
		p.First = c.base + req.r.URL.Path + "?" + query.Encode()
	}
	if nextToken != "" {
		query.Set("page", nextToken)
		p.Next = c.base + req.r.URL.Path + "?" + query.Encode()
	}
	return p
}

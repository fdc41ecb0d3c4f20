package console

import (
	"bytes"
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

// A view is what a template sees: the visit, and the data of its page or part.
type view struct {
	*visit
	Data any
}

// With hands other data to a part.
func (v view) With(data any) view { return view{v.visit, data} }

// parsePages joins each page with the layout and the parts that pages share.
func (c *console) parsePages() map[string]*template.Template {
	shared := template.Must(template.New("layout.html").Funcs(c.functions()).ParseFS(files, "templates/*.html"))
	names, _ := fs.Glob(files, "templates/pages/*.html") // Only a bad pattern fails.
	pages := map[string]*template.Template{}
	for _, name := range names {
		pages[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(template.Must(shared.Clone()).ParseFS(files, name))
	}
	return pages
}

func (c *console) functions() template.FuncMap {
	return template.FuncMap{
		"link":     c.link,
		"join":     strings.Join,
		"number":   humanize.Comma,
		"size":     func(n int64) string { return humanize.IBytes(uint64(n)) },
		"excerpt":  func(b []byte) excerpt { return newExcerpt(b, int64(len(b))) },
		"enum":     describe.Enum,
		"percent":  describe.Percent,
		"sentence": describe.Sentence,
		"outcome":  describe.Outcome,
		"cause":    describe.Cause,
		"health":   describe.Health,
		"auth":     describe.Auth,
		"retries":  describe.Retries,
		"pace":     describe.Limits,
		"trouble":  func(e *pb.Endpoint) string { return describe.Diagnosis(e, time.Now()) },
		"span":     func(d *durationpb.Duration) string { return describe.ApproxDuration(d.AsDuration()) },
		"relative": func(t *timestamppb.Timestamp) string { return describe.Relative(t.AsTime(), time.Now()) },
		"time":     func(t *timestamppb.Timestamp) string { return describe.Time(t.AsTime()) },
	}
}

func (c *console) render(v *visit, code int, page string, data any) error {
	var html bytes.Buffer
	if err := c.pages[page].Execute(&html, view{v, data}); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(code)
	_, _ = html.WriteTo(v.w) // The visitor has left.
	return nil
}

type messagePage struct{ Title, Text string }

func (c *console) notFound(*visit) error {
	return status.Error(codes.NotFound, "there is no page at this address")
}

// fail shows an error as a page.
func (c *console) fail(v *visit, err error) {
	refusal := status.Convert(err)
	page := messagePage{Text: describe.Sentence(refusal.Message())}
	switch refusal.Code() {
	case codes.Canceled:
		return
	case codes.Unauthenticated:
		if c.askToSignIn(v) == nil {
			return
		}
	case codes.NotFound:
		page.Title = "Not found"
	case codes.PermissionDenied:
		page.Title = "Not allowed"
	case codes.InvalidArgument, codes.AlreadyExists, codes.FailedPrecondition, codes.ResourceExhausted:
		page.Title = "That did not work"
	default:
		c.log.Error("console page failed", "path", v.r.URL.Path, "error", err)
		page = messagePage{"This page cannot be shown right now", "A service that it needs did not answer. Try again in a moment."}
	}
	if err := c.render(v, runtime.HTTPStatusFromCode(refusal.Code()), "message", page); err != nil {
		http.Error(v.w, page.Text, http.StatusInternalServerError)
	}
}

// mendable reports whether the visitor can get past err by changing what is in the form.
func mendable(err error) bool {
	switch status.Code(err) {
	case codes.InvalidArgument, codes.AlreadyExists, codes.FailedPrecondition, codes.ResourceExhausted:
		return true
	default:
		return false
	}
}

// A pager leads through a list.
type pager struct{ First, Next string }

func (c *console) pager(v *visit, nextToken string) pager {
	var p pager
	query := v.r.URL.Query()
	query.Del("done")
	if query.Has("page") {
		query.Del("page")
		p.First = c.base + v.r.URL.Path + "?" + query.Encode()
	}
	if nextToken != "" {
		query.Set("page", nextToken)
		p.Next = c.base + v.r.URL.Path + "?" + query.Encode()
	}
	return p
}

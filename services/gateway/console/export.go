package console

import (
	"context"
	"iter"
	"mime"
	"net/http"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/ringback-dev/ringback/internal/api/export"
	"github.com/ringback-dev/ringback/internal/api/paging"
)

const exportPageSize = 1000

// wantsCSV reports whether the request asks for a list as a CSV file instead of a page.
func (req *pageRequest) wantsCSV() bool { return req.param("format") == "csv" }

// ExportLink returns a relative URL that downloads the page's list, with the same filters.
func (req *pageRequest) ExportLink() string {
	query := req.r.URL.Query()
	query.Del("page")
	query.Set("format", "csv")
	return "?" + query.Encode()
}

// exportList serves every page of a list as the file name.csv. pageTimeout does not apply to it.
func exportList[Request proto.Message, Page interface{ GetNextPageToken() string }, Item proto.Message](
	req *pageRequest, name string, list func(context.Context, Request, ...grpc.CallOption) (Page, error),
	request Request, items func(Page) []Item,
) error {
	fields := request.ProtoReflect()
	fields.Set(fields.Descriptor().Fields().ByName("page_size"), protoreflect.ValueOfInt32(exportPageSize))
	fields.Clear(fields.Descriptor().Fields().ByName("page_token"))
	ctx := withBearer(withClientIP(req.r.Context(), req.r), req.session)
	return serveCSV(req.w, name, paging.All(ctx, list, request, items))
}

func serveCSV[Item proto.Message](w http.ResponseWriter, name string, items iter.Seq2[Item, error]) error {
	file := &csvDownload{w: w, name: name + ".csv"}
	err := export.CSV(file, items)
	if err != nil && file.started {
		panic(http.ErrAbortHandler) // Make the browser report the download as failed, so that it is not taken as complete.
	}
	return err
}

// A csvDownload sends the headers of a download just before its first bytes, so that an earlier error can still be
// shown as a page.
type csvDownload struct {
	w       http.ResponseWriter
	name    string
	started bool
}

func (d *csvDownload) Write(p []byte) (int, error) {
	if !d.started {
		d.started = true
		d.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
		d.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": d.name}))
	}
	return d.w.Write(p)
}

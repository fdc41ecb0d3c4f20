package console

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"strconv"
	"strings"
	"unicode/utf8"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxExcerpt = 64 << 10

// excerpt is the part of a payload or response body that a page shows.
type excerpt struct {
	Text   string
	Size   int64
	Cut    bool
	Binary bool
}

// newExcerpt returns the excerpt of a body, given its first bytes and its total size.
func newExcerpt(head []byte, size int64) excerpt {
	head = head[:min(len(head), maxExcerpt)]
	e := excerpt{Size: size, Cut: int64(len(head)) < size}
	var indented bytes.Buffer
	switch {
	case bytes.IndexByte(head, 0) >= 0:
		e.Binary = true
	case isShallowJSON(head) && utf8.Valid(head) && json.Indent(&indented, head, "", "  ") == nil:
		e.Text = indented.String()
	default:
		e.Text = strings.ToValidUTF8(string(head), "\uFFFD")
	}
	return e
}

// isShallowJSON reports whether data is JSON that is nested at most 20 levels deep. Deeper JSON is not indented,
// because the output grows with the square of the depth.
func isShallowJSON(data []byte) bool {
	depth := 0
	for tokens := json.NewDecoder(bytes.NewReader(data)); depth <= 20; {
		tokens.UseNumber()
		token, err := tokens.Token()
		switch {
		case err != nil:
			return errors.Is(err, io.EOF)
		case token == json.Delim('{'), token == json.Delim('['):
			depth++
		case token == json.Delim('}'), token == json.Delim(']'):
			depth--
		}
	}
	return false
}

func (c *console) payloadExcerpt(ctx context.Context, tenant, event string) (*excerpt, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	chunks, err := c.query.GetPayload(ctx, &pb.GetPayloadRequest{TenantId: tenant, Id: event})
	if err != nil {
		return nil, err
	}
	var head []byte
	var size int64
	for len(head) < maxExcerpt {
		chunk, err := chunks.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		head, size = append(head, chunk.GetData()...), max(size, chunk.GetSize())
	}
	return new(newExcerpt(head, size)), nil
}

// downloadPayload serves a payload as an attachment, whatever its type, so that a browser never runs it in the
// console's origin. pageTimeout does not apply to it.
func (c *console) downloadPayload(req *pageRequest) error {
	ctx := withBearer(withClientIP(req.r.Context(), req.r), req.session)
	chunks, err := c.query.GetPayload(ctx, &pb.GetPayloadRequest{TenantId: req.Tenant, Id: req.param("id")})
	if err != nil {
		return err
	}
	chunk, err := chunks.Recv()
	if err != nil {
		return err
	}
	header := req.w.Header()
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Content-Length", strconv.FormatInt(chunk.GetSize(), 10))
	header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": req.param("id")}))
	header.Set("Content-Security-Policy", "sandbox; default-src 'none'")
	req.w.WriteHeader(http.StatusOK)
	for ; err == nil; chunk, err = chunks.Recv() {
		if _, err := req.w.Write(chunk.GetData()); err != nil {
			break
		}
	}
	return nil // An interrupted download is shorter than its Content-Length, which the browser reports.
}

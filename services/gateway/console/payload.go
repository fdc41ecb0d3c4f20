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

// An excerpt is as much of a payload or an answer as a page shows.
type excerpt struct {
	Text   string
	Size   int64
	Cut    bool
	Binary bool
}

// newExcerpt is made from the first bytes of size in all.
func newExcerpt(head []byte, size int64) excerpt {
	head = head[:min(len(head), maxExcerpt)]
	e := excerpt{Size: size, Cut: int64(len(head)) < size}
	var indented bytes.Buffer
	switch {
	case bytes.IndexByte(head, 0) >= 0:
		e.Binary = true
	case shallow(head) && utf8.Valid(head) && json.Indent(&indented, head, "", "  ") == nil:
		e.Text = indented.String()
	default:
		e.Text = strings.ToValidUTF8(string(head), "\uFFFD")
	}
	return e
}

// shallow reports whether JSON can be indented without growing out of bounds, as it does with the square of its depth.
func shallow(data []byte) bool {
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

// downloadPayload serves the bytes as a file to save, whatever their type, so that they never act on this origin.
// It may take longer than a page.
func (c *console) downloadPayload(v *visit) error {
	ctx := withBearer(forwarded(v.r.Context(), v.r), v.session)
	chunks, err := c.query.GetPayload(ctx, &pb.GetPayloadRequest{TenantId: v.Tenant, Id: v.param("id")})
	if err != nil {
		return err
	}
	chunk, err := chunks.Recv()
	if err != nil {
		return err
	}
	header := v.w.Header()
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Content-Length", strconv.FormatInt(chunk.GetSize(), 10))
	header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": v.param("id")}))
	header.Set("Content-Security-Policy", "sandbox; default-src 'none'")
	v.w.WriteHeader(http.StatusOK)
	for ; err == nil; chunk, err = chunks.Recv() {
		if _, err := v.w.Write(chunk.GetData()); err != nil {
			break
		}
	}
	return nil // A download that broke off is shorter than its Content-Length, which the browser reports.
}

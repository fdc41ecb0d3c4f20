package egress

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"io"
	"slices"
	"unicode/utf8"
)

const (
	// maxCompressedBody is how much of a compressed body is read, and how much each step of decompression may produce.
	maxCompressedBody = 2 * maxStoredBody
	// maxCodings is how many layers of compression are removed. A misconfigured proxy can add a second one.
	maxCodings = 2
)

// readExcerpt returns the start of a body for the history, or nil if the body is empty. codings are the content and
// transfer codings that were applied to it, in order. On an error it returns what it has read.
func readExcerpt(body io.Reader, codings []string) ([]byte, error) {
	codings = slices.DeleteFunc(codings, func(coding string) bool {
		return coding == "" || coding == "identity" || coding == "chunked"
	})
	limit := int64(maxStoredBody)
	if len(codings) > 0 {
		limit = maxCompressedBody
	}
	excerpt, err := io.ReadAll(io.LimitReader(body, limit))
	if len(excerpt) == 0 {
		return nil, err
	}
	for _, coding := range slices.Backward(codings[max(len(codings)-maxCodings, 0):]) {
		excerpt = decompress(excerpt, coding)
	}
	return excerpt[:min(len(excerpt), maxStoredBody)], err
}

// decompress returns the start of the content of data, which may be cut short. If data turns out not to be compressed
// with the coding, it is returned unchanged.
func decompress(data []byte, coding string) []byte {
	var (
		reader io.Reader
		err    error
	)
	switch coding {
	case "gzip", "x-gzip":
		reader, err = gzip.NewReader(bytes.NewReader(data))
	case "deflate":
		reader, err = zlib.NewReader(bytes.NewReader(data))
		if err != nil && !utf8.Valid(data) { // Some servers leave out the zlib header.
			reader, err = flate.NewReader(bytes.NewReader(data)), nil
		}
	case "br", "zstd":
		// Their decoders need a window of many megabytes, whose size the receiver would choose.
		if utf8.Valid(data) {
			return data
		}
		return []byte("(The body is compressed with " + coding + ", which Ringback does not decompress.)")
	}
	if reader == nil || err != nil {
		return data
	}
	content, err := io.ReadAll(io.LimitReader(reader, maxCompressedBody))
	if len(content) == 0 && err != nil {
		return data
	}
	return content
}

package egress

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"net/http/httputil"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

var errNoStatusLine = errors.New("no valid status line")

// A responseReader reads one HTTP/1 response. Its input must be limited in size and time.
type responseReader struct {
	in        *bufio.Reader
	malformed bool // Something was wrong, so it is not certain where the response ends.
}

// readResponse reads a final response, skipping interim ones such as 100 Continue, and calls onStatus once it has the
// status. It returns an error only if there is no valid status line. Of the rest it returns what it could read.
// reusable reports whether the whole response was well formed and the connection can carry another request.
func readResponse(in *bufio.Reader, onStatus func()) (response Response, reusable bool, err error) {
	r := responseReader{in: in}
	version, status, err := r.readStatusLine()
	for err == nil && status < http.StatusOK && status != http.StatusSwitchingProtocols {
		r.readHeaders()
		version, status, err = r.readStatusLine()
	}
	if err != nil {
		return Response{}, false, err
	}
	onStatus()
	header := r.readHeaders()
	keepAlive := !httpguts.HeaderValuesContainsToken(header["Connection"], "close") && status >= http.StatusOK &&
		(version == "1.1" || version == "1.0" && httpguts.HeaderValuesContainsToken(header["Connection"], "keep-alive"))
	body, ended := r.readBody(status, header, keepAlive)
	reusable = keepAlive && ended && !r.malformed && in.Buffered() == 0
	return Response{Status: status, Header: header, Body: body}, reusable, nil
}

// readLine returns the next line without its line break. On an error it returns the part of the line that it read.
func (r *responseReader) readLine() (string, error) {
	line, err := r.in.ReadString('\n')
	r.malformed = r.malformed || err != nil
	return strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r"), err
}

func (r *responseReader) readStatusLine() (version string, status int, err error) {
	line, err := r.readLine()
	for line == "" && err == nil { // Some servers send a line break after the previous response.
		r.malformed = true
		line, err = r.readLine()
	}
	if line == "" {
		return "", 0, err
	}
	protocol, rest, _ := strings.Cut(strings.ReplaceAll(line, "\t", " "), " ")
	code, _, _ := strings.Cut(strings.TrimLeft(rest, " "), " ")
	version, isHTTP := strings.CutPrefix(protocol, "HTTP/")
	status, _ = strconv.Atoi(code)
	switch {
	case isHTTP && version != "" && strings.Trim(version, "0123456789.") == "" && len(code) == 3 && status >= 100:
		return version, status, nil
	case isTimeout(err):
		return "", 0, err
	}
	return "", 0, errNoStatusLine
}

// readHeaders reads up to an empty line or an error, and skips the lines that are not valid headers.
func (r *responseReader) readHeaders() http.Header {
	header := http.Header{}
	for {
		line, err := r.readLine()
		if line == "" || err != nil {
			return header
		}
		name, value, hasColon := strings.Cut(line, ":")
		if hasColon && httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value) {
			header.Add(name, strings.Trim(value, " \t"))
		} else {
			r.malformed = true
		}
	}
}

// readBody returns the start of the body, decompressed. If drain is set it also reads the rest, and ended reports
// whether it reached the end that the headers announced.
func (r *responseReader) readBody(status int, header http.Header, drain bool) (excerpt []byte, ended bool) {
	length, hasLength := r.contentLength(header["Content-Length"])
	transfer := listItems(header["Transfer-Encoding"])
	if status < http.StatusOK || status == http.StatusNoContent || status == http.StatusNotModified {
		return nil, length == 0 && transfer == nil
	}
	codings := slices.Concat(listItems(header["Content-Encoding"]), transfer)
	switch {
	case len(transfer) > 0 && transfer[len(transfer)-1] == "chunked":
		body := httputil.NewChunkedReader(r.in)
		excerpt, err := readExcerpt(body, codings)
		if err != nil || !drain || hasLength {
			return excerpt, false
		}
		if _, err := io.Copy(io.Discard, body); err != nil {
			return excerpt, false
		}
		r.readHeaders() // The trailers.
		return excerpt, true
	case hasLength && transfer == nil:
		body := &io.LimitedReader{R: r.in, N: length}
		excerpt, err := readExcerpt(body, codings)
		if err == nil && drain && body.N > 0 {
			_, err = io.Copy(io.Discard, body)
		}
		return excerpt, err == nil && body.N == 0
	case r.malformed: // The body may have no end to wait for, so take what has arrived.
		excerpt, _ = readExcerpt(io.LimitReader(r.in, int64(r.in.Buffered())), codings)
	default: // The body ends when the connection does.
		excerpt, _ = readExcerpt(r.in, codings)
	}
	return excerpt, false
}

// contentLength returns the length that the Content-Length headers agree on, if there is one.
func (r *responseReader) contentLength(values []string) (int64, bool) {
	if len(values) == 0 {
		return 0, false
	}
	length, err := strconv.ParseUint(values[0], 10, 63)
	if err != nil || slices.ContainsFunc(values, func(value string) bool { return value != values[0] }) {
		r.malformed = true
		return 0, false
	}
	return int64(length), true
}

// listItems returns the items of a header whose values are comma-separated lists, in lower case.
func listItems(values []string) (items []string) {
	for _, value := range values {
		for item := range strings.SplitSeq(value, ",") {
			items = append(items, strings.ToLower(strings.TrimSpace(item)))
		}
	}
	return items
}

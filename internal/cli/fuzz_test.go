package cli

import (
	"bytes"
	"io"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func FuzzLines(f *testing.F) {
	f.Add([]byte("\uFEFF{\"type\":\"t\",\"body\":{\"n\": " +
		"1}}\r\n\r{\"content_type\":\"text/plain\",\"body\":\"a\",\"subjects\":[\"s\"]}"))
	f.Add([]byte("\xff\xfe{\x00}\x00\n\x00"))
	f.Fuzz(func(t *testing.T, file []byte) {
		lines, err := newLineReader(bytes.NewReader(file))
		if err != nil {
			return
		}
		for {
			line, err := lines.next()
			if err != nil {
				require.ErrorIs(t, err, io.EOF)
				return
			}
			require.False(t, bytes.ContainsAny(line, "\r\n"))
			if event, err := eventOfLine(&pb.Event{Subjects: []string{"flag"}}, line, lines.number); err == nil {
				_, err = proto.Marshal(event)
				require.NoError(t, err, "one line must not fail its whole batch")
			}
		}
	})
}

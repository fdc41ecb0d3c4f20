package eventlog

import (
	"fmt"

	"github.com/klauspost/compress/s2"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// minCompressed is the size from which a JSON body is compressed. The broker copies each message several times and
// keeps it in memory for ten seconds, so for a large body that saves both time and memory. Other bodies are often
// compressed already.
const minCompressed = 8 << 10

// compressBody returns a copy of entry with its event's body compressed, or entry itself if that would save little.
func compressBody(entry *storedpb.Entry) *storedpb.Entry {
	body := entry.GetEvent().GetBody()
	if len(body) < minCompressed || !entry.GetEvent().GetJson() {
		return entry
	}
	compressed := s2.Encode(nil, body)
	if len(compressed) > len(body)/8*7 {
		return entry
	}
	entry = proto.CloneOf(entry)
	entry.GetEvent().Body, entry.GetEvent().CompressedSize = compressed, int64(len(compressed))
	return entry
}

// decompressBody restores the body of an event that compressBody has changed. event may be nil.
func decompressBody(event *storedpb.Event) error {
	if event.GetCompressedSize() == 0 || event.GetErasedAt() != 0 {
		return nil
	}
	body, err := s2.Decode(nil, event.GetBody())
	if err != nil {
		return fmt.Errorf("%w: decompress the body: %w", broker.ErrUnreadable, err)
	}
	event.Body = body
	return nil
}

package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// maxSetAsideBytes is how much of an undecodable message is kept.
const maxSetAsideBytes = 512 << 10

// SetAside copies a message that cannot be decoded to the NOTES stream, which serves as a dead-letter queue, and logs
// and counts it. The caller then skips the message. If several readers meet the same message, only one copy is kept.
func (s *Stream) SetAside(ctx context.Context, seq uint64, data []byte, cause error) error {
	b := s.broker
	_, err := b.Notes.Write(&nats.Msg{
		Subject: fmt.Sprintf("%s%s.%d", setAsidePrefix, s.Name, seq),
		Header:  nats.Header{jetstream.ExpectedLastSubjSeqHeader: {"0"}},
		Data:    data[:min(len(data), maxSetAsideBytes)],
	}).Wait(ctx)
	if errors.Is(err, ErrConflict) {
		return nil
	}
	if err != nil {
		return err
	}
	b.setAside.Inc()
	b.config.Logger.Error("set a stored message aside", "stream", s.Name, "seq", seq, "error", cause)
	return nil
}

// CountSetAside returns the number of messages that have been set aside.
func (b *Broker) CountSetAside(ctx context.Context) (int64, error) {
	return b.Notes.Count(ctx, setAsidePrefix+">")
}

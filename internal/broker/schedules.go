package broker

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// overdueAfter is how long after its due time a schedule that is still stored counts as stuck.
const overdueAfter = 3 * time.Second

// restartSchedulesAfter restarts the stuck schedules of every stream each time that it receives from recovered.
// nats-server tries to fire a schedule only once. If there is no room for the message then, it does not try again until
// the server restarts or the stream's leader changes.
func (b *Broker) restartSchedulesAfter(ctx context.Context, recovered <-chan struct{}) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-recovered:
		}
		for Sleep(ctx, overdueAfter) {
			err := b.restartSchedules(ctx)
			if err == nil || ctx.Err() != nil {
				break
			}
			b.config.Logger.Warn("overdue retries have not all been restarted yet", "error", err)
		}
	}
}

func (b *Broker) restartSchedules(ctx context.Context) error {
	var errs []error
	for field, config := range b.layout() {
		if config.AllowMsgSchedules {
			errs = append(errs, (*field).restartSchedules(ctx))
		}
	}
	return errors.Join(errs...)
}

// restartSchedules stores each overdue schedule again, which replaces it and makes it fire. Several processes may do so
// at once: the write succeeds only if the schedule has neither fired nor been replaced since it was read.
func (s *Stream) restartSchedules(ctx context.Context) error {
	info, err := s.Info(ctx)
	if err != nil {
		return fmt.Errorf("read stream %s: %w", s.Name, err)
	}
	for seq := uint64(0); seq < info.State.LastSeq; {
		msg, err := s.Next(ctx, ">", seq)
		if errors.Is(err, ErrNotFound) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read a schedule of %s: %w", s.Name, err)
		}
		seq = msg.Sequence
		due, err := time.Parse(time.RFC3339Nano, strings.TrimPrefix(msg.Header.Get("Nats-Schedule"), "@at "))
		if now := s.broker.Now(); err != nil || now.Sub(due) < overdueAfter || now.Sub(msg.Time) < overdueAfter {
			continue
		}
		msg.Header.Del(jetstream.MsgIDHeader)
		msg.Header.Del(jetstream.ExpectedLastSubjSeqSubjHeader)
		msg.Header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(seq, 10))
		_, err = s.Write(&nats.Msg{Subject: msg.Subject, Header: msg.Header, Data: msg.Data}).Wait(ctx)
		if err != nil && !errors.Is(err, ErrConflict) {
			return fmt.Errorf("restart a schedule of %s: %w", s.Name, err)
		}
	}
	return nil
}

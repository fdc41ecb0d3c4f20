package query

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ringback-dev/ringback/internal/app/version"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// What is still called well.
const (
	mostLag     = 5 * time.Second
	mostWait    = time.Minute
	mostStorage = 0.9
)

// GetStatus implements pb.QueryServiceServer. A part that does not answer is one of the problems, and no error.
func (s *Service) GetStatus(ctx context.Context, _ *pb.GetStatusRequest) (*pb.Status, error) {
	status := &pb.Status{Version: version.String(), Dispatchers: int32(s.config.Peers.Dispatchers())}
	say := func(format string, args ...any) {
		status.Problems = append(status.Problems, fmt.Sprintf(format, args...))
	}
	if status.GetDispatchers() == 0 {
		say("No dispatcher is running, so nothing is delivered.")
	}

	backlog, err := s.config.Queues.Backlog(ctx)
	if err != nil {
		say("NATS cannot be read: %v.", err)
		return status, nil
	}
	status.Ready, status.InLanes, status.Scheduled, status.SetAside = backlog.Ready, backlog.InLanes, backlog.Scheduled, backlog.SetAside
	if backlog.OldestDue > mostWait {
		say("Work has waited %v for a dispatcher.", backlog.OldestDue.Round(time.Second))
	}
	if backlog.SetAside > 0 {
		say("Stored messages that could not be decoded have been set aside: %d.", backlog.SetAside)
	}

	storage, err := s.config.Broker.Storage(ctx)
	switch status.StoredBytes = storage.Used; {
	case err != nil:
		say("The size of the storage is unknown: %v.", err)
	case storage.Free <= 0:
		say("Storage is full, so events are refused.")
	case storage.Ratio > mostStorage:
		say("Storage is %.0f%% full.", 100*storage.Ratio)
	}

	soon, cancel := context.WithTimeout(ctx, mostLag)
	defer cancel()
	if err = s.config.History.CatchUp(soon); !errors.Is(err, lookup.ErrUnavailable) {
		lag, lagErr := s.config.History.Lag(ctx)
		if status.HistoryLag = int64(lag); err != nil && lag > 0 && lagErr == nil {
			say("The history is %d messages behind: audit is rebuilding it, is not running, or cannot write, as when Redis is full.", lag)
		}
		err = lagErr
	}
	if err != nil {
		say("Deliveries cannot be looked up: %v.", err)
	}
	return status, nil
}

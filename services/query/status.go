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

// GetStatus reports a problem when one of these thresholds is exceeded.
const (
	maxHealthyLag  = 5 * time.Second
	maxHealthyWait = time.Minute
)

// GetStatus implements pb.QueryServiceServer. A component that does not respond is listed in Status.Problems rather
// than returned as an error.
func (s *Service) GetStatus(ctx context.Context, _ *pb.GetStatusRequest) (*pb.Status, error) {
	status := &pb.Status{Version: version.String(), Dispatchers: int32(s.config.Peers.Dispatchers())}
	addProblem := func(format string, args ...any) {
		status.Problems = append(status.Problems, fmt.Sprintf(format, args...))
	}
	status.Problems = s.diskProblems()
	if status.GetDispatchers() == 0 {
		addProblem("No dispatcher is running, so nothing is delivered.")
	}
	for _, stalled := range s.config.Peers.Stalled() {
		addProblem("A dispatcher keeps retrying a call to NATS that fails: %s.", stalled)
	}

	status.Problems = append(status.Problems, s.dataProblems(ctx)...)

	backlog, err := s.config.Queues.Backlog(ctx)
	if err != nil {
		addProblem("NATS cannot be read: %v.", err)
		return status, nil
	}
	status.Ready, status.InLanes = backlog.Ready, backlog.InLanes
	status.Scheduled, status.SetAside = backlog.Scheduled, backlog.SetAside
	if backlog.OldestDue > maxHealthyWait {
		addProblem("Work has waited %v for a dispatcher.", backlog.OldestDue.Round(time.Second))
	}
	if backlog.SetAside > 0 {
		addProblem("Stored messages that could not be decoded have been set aside: %d.", backlog.SetAside)
	}

	s.addStorage(ctx, status)

	catchUpCtx, cancel := context.WithTimeout(ctx, maxHealthyLag)
	defer cancel()
	err = s.config.History.CatchUp(catchUpCtx)
	if !errors.Is(err, lookup.ErrUnavailable) {
		lag, lagErr := s.config.History.Lag(ctx)
		status.HistoryLag = int64(lag)
		if err != nil && lag > 0 && lagErr == nil {
			addProblem("The history is %d messages behind: audit is rebuilding it, is not running, "+
				"or cannot write, as when Redis is over its maxmemory or evicts keys.", lag)
		}
		err = lagErr
	}
	if err != nil {
		addProblem("Deliveries cannot be looked up: %v.", err)
	}
	return status, nil
}

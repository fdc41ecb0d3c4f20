package embedded

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	checkInterval = 500 * time.Millisecond
	// restartInterval is the shortest time between two restarts.
	restartInterval = 3 * time.Second
	// shutdownTimeout is how long a failed server may take to stop before the process reports that it is stuck.
	shutdownTimeout = 45 * time.Second
)

// health is what the supervisor last found.
type health struct {
	report Report
	// stuck is why the supervisor cannot bring the server back, or nil.
	stuck error
}

// supervisor watches the disk and the server. After a failed write, nats-server rejects all further writes to that
// stream, or turns JetStream off, and never fires the schedules that fell due meanwhile. Only a restart fixes that, so
// the supervisor restarts the server inside this process as soon as the disk takes writes again.
type supervisor struct {
	*Server
	full        bool // The reserve has been given up, and there is no room to create it again.
	stuck       error
	lastRestart time.Time
	// warnedOfWorkQueues keeps the warning of protectWorkQueues from being repeated.
	warnedOfWorkQueues bool
}

func (s *supervisor) run(ctx context.Context) {
	ticker := time.NewTicker(checkInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		current := s.current.Load()
		current.certificates.reload(current.Server, s.config.Logger)
		s.manageReserve()
		s.protectWorkQueues(current)
		_ = s.staging.link() // Without the links, batches are staged on disk.
		s.publish()
		if s.current.Load().failure() != "" && time.Since(s.lastRestart) >= restartInterval {
			s.stuck = s.restartIfWritable()
			s.publish()
		}
	}
}

// protectWorkQueues calls syncWorkQueues for a server that is in a cluster and is meant to survive a power cut.
func (s *supervisor) protectWorkQueues(current *instance) {
	if !current.syncs || !current.JetStreamIsClustered() {
		return
	}
	if err := syncWorkQueues(s.dir); err != nil && !s.warnedOfWorkQueues {
		s.warnedOfWorkQueues = true
		s.config.Logger.Warn("this file system cannot sync every write to the work queues, so they may not recover "+
			"from a power cut of all servers at once: use ext4 or XFS", "error", err)
	}
}

// manageReserve deletes the reserve when the disk is full, and creates it when there is enough room again.
func (s *supervisor) manageReserve() {
	disk, wasFull := measureSpace(s.dir), s.full
	switch {
	case disk.free < minFree, IsOutOfSpace(s.current.Load().failure()) && probe(s.dir) != nil:
		removeReserve(s.dir)
		s.full = true
	case disk.free >= 2*disk.reserveSize()+minFree:
		err := ensureReserve(s.dir, disk.reserveSize())
		s.full = err != nil && IsOutOfSpace(err.Error())
	}
	if s.full && !wasFull {
		s.config.Logger.Error("the disk is full: events are rejected until there is free space", "dir", s.dir)
	} else if wasFull && !s.full {
		s.config.Logger.Info("the disk has free space again", "dir", s.dir)
	}
}

// restartIfWritable restarts the server unless the disk is still full. It returns an error only for a failure that
// free space would not fix.
func (s *supervisor) restartIfWritable() error {
	if measureSpace(s.dir).free < minFree {
		return nil
	}
	err := probe(s.dir)
	if err == nil {
		err = s.restart()
	}
	if err == nil || IsOutOfSpace(err.Error()) {
		return nil
	}
	if s.stuck == nil {
		s.config.Logger.Error("the embedded broker cannot be restarted", "error", err)
	}
	return fmt.Errorf("the embedded broker has failed and cannot be restarted: %w", err)
}

func (s *supervisor) restart() error {
	old := s.current.Load()
	s.config.Logger.Warn("restarting the embedded broker", "because", old.failure())
	defer func() { s.lastRestart = time.Now() }()
	timer := time.AfterFunc(shutdownTimeout, func() {
		s.health.Store(&health{s.Report(), errors.New("the embedded broker has failed and does not stop")})
	})
	old.stop()
	timer.Stop()
	fresh, err := startInstance(s.config)
	if err != nil {
		return err
	}
	s.current.Store(fresh)
	s.restarts.Add(1)
	return nil
}

// publish makes the current state known to this process and to the server's clients.
func (s *supervisor) publish() {
	current := s.current.Load()
	report := current.measure()
	report.Full = s.full
	s.health.Store(&health{report, s.stuck})
	current.reporter.send(report)
}

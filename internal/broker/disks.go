package broker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/broker/embedded"
)

const (
	// reportTTL is how long a report about a disk is used if no newer one arrives.
	reportTTL = 5 * time.Second
	// unnamedCluster stands in for the server's name in a report that a client derived from a failed write.
	unnamedCluster = "cluster"
)

// diskReports holds the latest report of each server's disk.
type diskReports struct {
	mu     sync.Mutex
	latest map[string]receivedReport
}

type receivedReport struct {
	embedded.Report
	at time.Time
}

func (d *diskReports) receive(msg *nats.Msg) {
	var report embedded.Report
	if json.Unmarshal(msg.Data, &report) != nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.latest[report.Server] = receivedReport{report, time.Now()}
}

// requestDiskReport asks for a report, so that the first events are already limited by the disk's real size. A server
// other than `ringback nats` has no responder, and says so at once.
func (b *Broker) requestDiskReport(ctx context.Context) {
	if b.config.Embedded != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	response, err := b.Conn.RequestWithContext(ctx, embedded.ReportRequestSubject, nil)
	if err == nil {
		b.disks.receive(response)
	}
}

// subscribeToDiskReports starts collecting the reports that `ringback nats` publishes.
func (b *Broker) subscribeToDiskReports() error {
	b.disks.latest = map[string]receivedReport{}
	_, err := b.Conn.Subscribe(embedded.ReportSubject, b.disks.receive)
	if err != nil {
		return fmt.Errorf("subscribe to disk reports: %w", err)
	}
	return nil
}

// diskReports returns the current reports, the disk with the most room first.
func (b *Broker) diskReports() []embedded.Report {
	if b.config.Embedded != nil {
		return []embedded.Report{b.config.Embedded.Report()}
	}
	b.disks.mu.Lock()
	defer b.disks.mu.Unlock()
	maps.DeleteFunc(b.disks.latest, func(_ string, r receivedReport) bool { return time.Since(r.at) > reportTTL })
	var reports []embedded.Report
	for _, r := range b.disks.latest {
		if r.Problem() != "" {
			r.Room = 0
		}
		reports = append(reports, r.Report)
	}
	slices.SortFunc(reports, func(a, b embedded.Report) int {
		return cmp.Or(cmp.Compare(b.Room, a.Room), cmp.Compare(a.Server, b.Server))
	})
	return reports
}

// quorumDisk returns the report of the fullest disk that a write needs, given that a majority of the servers suffices.
func (b *Broker) quorumDisk() (embedded.Report, bool) {
	reports := b.diskReports()
	if len(reports) == 0 {
		return embedded.Report{}, false
	}
	return reports[len(reports)/2], true
}

// DiskProblems describes each server's disk that is full or has failed.
func (b *Broker) DiskProblems() []string {
	var problems []string
	for _, report := range b.diskReports() {
		if problem := report.Problem(); problem != "" {
			problems = append(problems, problem)
		}
	}
	return problems
}

// CheckDisks returns an error if so many disks are full or have failed that no events can be stored.
func (b *Broker) CheckDisks() error {
	if disk, _ := b.quorumDisk(); disk.Problem() != "" {
		return errors.New(disk.Problem())
	}
	return nil
}

// reportFullDisk tells all processes that a write failed on a full disk. That is the only sign of it if the server is
// not `ringback nats`, and so sends no reports of its own.
func (b *Broker) reportFullDisk(err error) {
	failure, ok := errors.AsType[*jetstream.APIError](err)
	if !ok || !embedded.IsOutOfSpace(failure.Description) {
		return
	}
	if reports := b.diskReports(); len(reports) == 0 || len(reports) == 1 && reports[0].Server == unnamedCluster {
		data, _ := json.Marshal(embedded.Report{Server: unnamedCluster, Full: true}) // This cannot fail.
		_ = b.Conn.Publish(embedded.ReportSubject, data)                             // The next failed write tries again.
	}
}

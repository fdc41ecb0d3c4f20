package embedded

import (
	"fmt"
	"os"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

// leaveTimeout limits how long a server takes to leave its cluster, whatever its configuration says.
const leaveTimeout = 30 * time.Second

// instance is one run of nats-server, from its start until it is stopped or restarted.
type instance struct {
	*server.Server
	log      *serverLog
	reporter reporter
	name     string
	dir      string
	// maxStore is the configured limit of JetStream's storage, or 0 if there is none.
	maxStore int64
	syncs    bool

	certificates *certificates // Nil without TLS.
}

// startInstance starts nats-server, and returns once it accepts connections.
func startInstance(config Config) (*instance, error) {
	certificates, err := watchCertificates(config)
	if err != nil {
		return nil, err
	}
	options, err := config.options()
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(options.StoreDir, 0o700); err != nil {
		return nil, fmt.Errorf("embedded NATS: %w", err)
	}
	in := &instance{
		log:  &serverLog{logger: config.Logger, fatal: make(chan error, 1)},
		name: options.ServerName, dir: options.StoreDir, maxStore: max(options.JetStreamMaxStore, 0),
		syncs: options.SyncAlways, certificates: certificates,
	}
	if in.maxStore == 0 {
		// By default nats-server derives its limit from the space that is free when it starts. After a start on a
		// nearly full disk, it would keep that small limit even when space has returned.
		options.JetStreamMaxStore = measureSpace(in.dir).total
	}
	var logins []nats.Option
	// With an operator, only its accounts can create users, and a failed login would delay the start by ten seconds.
	if !options.DontListen && len(options.TrustedOperators)+len(options.TrustedKeys) == 0 {
		logins = addReporterUsers(options)
	}
	if certificates != nil {
		certificates.started = options.Clone()
	}
	in.Server, err = server.NewServer(options)
	if err != nil {
		return nil, fmt.Errorf("embedded NATS: %w", err)
	}
	in.SetLogger(in.log, false, false)
	in.Start()
	for !in.ReadyForConnections(25 * time.Millisecond) {
		select {
		case err := <-in.log.fatal:
			in.Shutdown()
			return nil, fmt.Errorf("embedded NATS: %w", err)
		default:
		}
	}
	in.reporter = connectReporter(in.Server, logins, in.measure, config.Logger)
	return in, nil
}

func (in *instance) stop() {
	in.reporter.close()
	in.Shutdown()
	in.WaitForShutdown()
}

// leave stops a server that is part of a cluster. It first hands its streams' leadership to the other servers, and then
// disconnects its clients, which saves them from waiting for an election.
func (in *instance) leave() {
	in.reporter.close()
	left := make(chan struct{})
	go func() {
		defer close(left)
		in.LameDuckShutdown()
	}()
	select {
	case <-left:
	case <-time.After(leaveTimeout):
	}
	in.stop()
}

// failure returns the first write error that the server has logged, or "".
func (in *instance) failure() string {
	if failure := in.log.failure.Load(); failure != nil {
		return *failure
	}
	return ""
}

// measure reports on the disk. Without a configured limit, the capacity is three quarters of the space that is either
// free or used by JetStream, so it shrinks when other files grow.
func (in *instance) measure() Report {
	var used int64
	if info, err := in.Jsz(nil); err == nil {
		used = int64(info.Store)
	}
	free := measureSpace(in.dir).free
	report := Report{Server: in.name, Capacity: (used + free) / 4 * 3, Room: free, Failure: in.failure()}
	if in.maxStore > 0 {
		report.Capacity, report.Room = min(in.maxStore, used+free), min(in.maxStore-used, free)
	}
	return report
}

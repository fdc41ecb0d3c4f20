// Package broker connects to NATS JetStream and manages Ringback's streams. Together with its sub-packages, it is the
// only code that uses the NATS libraries or knows the names of streams and subjects.
//
// This package holds what all streams share: the connection, the stream layout, group commit (Stream.Write), ordered
// reading (Stream.Read) and the translation of NATS errors. The sub-packages build on it:
//
//   - eventlog stores events, attempt records and payloads, encrypted with their tenant's key.
//   - queue holds the deliveries that wait for a dispatcher: the shared queues, the lanes and the retry schedules.
//   - kv gives access to the key-value buckets.
//   - usage estimates how many bytes each tenant has stored.
//   - embedded runs nats-server inside the process.
//
// docs/architecture.md describes what each stream holds, and why.
package broker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ringback-dev/ringback/internal/broker/embedded"
	"github.com/ringback-dev/ringback/internal/seal/secret"
)

// RequestTimeout is how long one request to JetStream may take.
const RequestTimeout = 5 * time.Second

// Config says how to reach NATS and how to set up the streams.
type Config struct {
	// Embedded is a server in this process. If it is set, URL, the files and MonitorURL are not used.
	Embedded *embedded.Server
	URL      secret.Text
	// Domain is the JetStream domain. It is needed when JetStream is on the other side of a leaf node connection.
	Domain string

	CredsFile, CAFile, CertFile, KeyFile string

	// MonitorURL is the server's monitoring port. It is used to check that the server calls fsync after every write.
	MonitorURL string

	Replicas          int
	Retention         time.Duration
	IdempotencyWindow time.Duration
	// AckWait is how long a dispatcher may stay silent before JetStream redelivers its messages (--takeover-after).
	AckWait time.Duration
	// MaxStorage is how many bytes may be stored before events are rejected. With 0, only the server's capacity counts.
	MaxStorage int64

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Broker is a connection to JetStream on which every stream exists. Its streams and its connection are exported for
// the sub-packages; services use those sub-packages instead.
type Broker struct {
	Events, Attempts, Retries, Lanes, Batches, Notes, Payloads, Registry, State *Stream

	Objects jetstream.ObjectStore
	Conn    *nats.Conn

	config   Config
	js       jetstream.JetStream
	setAside prometheus.Counter
	upgraded atomic.Bool
	losses   lossLog
	clock    clock

	apiLevel      int // The JetStream API level at start-up.
	consumerLimit int // The account's max_consumers at start-up, or 0 if it has none.

	disks       diskReports
	pressure    pressure
	historySize atomic.Pointer[func(context.Context) int64]

	ctx     context.Context // Cancelled by Close.
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// Connect connects to NATS, and creates or upgrades the streams. It keeps trying until ctx ends, unless the error is
// one that waiting cannot fix, such as wrong credentials.
func Connect(ctx context.Context, config Config) (*Broker, error) {
	if err := config.validateDomain(); err != nil {
		return nil, err
	}
	b := &Broker{config: config}
	b.ctx, b.cancel = context.WithCancel(context.WithoutCancel(ctx))
	b.setAside = promauto.With(config.Metrics).NewCounter(prometheus.CounterOpts{
		Name: "ringback_set_aside_total", Help: "Stored messages that could not be decoded, and were set aside.",
	})
	promauto.With(config.Metrics).NewGaugeFunc(prometheus.GaugeOpts{
		Name: "ringback_data_losses", Help: "Losses of stored data that were noticed in the last 24 hours.",
	}, func() float64 { return float64(len(b.losses.current())) })
	var lastLogged string
	for {
		err := b.open(ctx)
		if err == nil {
			b.warnIfOutdated()
			b.warnIfNoFsync(ctx)
			return b, nil
		}
		if _, permanent := errors.AsType[permanentError](err); permanent {
			b.Close()
			return nil, err
		}
		if err.Error() != lastLogged && ctx.Err() == nil {
			lastLogged = err.Error()
			config.Logger.Warn("waiting for NATS", "error", err)
		}
		if !Sleep(ctx, 250*time.Millisecond) {
			b.Close()
			return nil, ctx.Err()
		}
	}
}

// open makes one attempt to connect and to set up the streams. It keeps whatever an earlier attempt achieved.
func (b *Broker) open(ctx context.Context) error {
	if b.Conn == nil {
		conn, err := dial(b.config)
		if err != nil {
			return err
		}
		b.Conn = conn
		b.js, err = newJetStream(conn, b.config.Domain)
		if err != nil {
			return permanentError{fmt.Errorf("create the JetStream client: %w", err)}
		}
		if err := b.subscribeToDiskReports(); err != nil {
			return permanentError{err}
		}
	}
	if b.config.Domain == "" { // With a domain, the connected server may only be passing the requests on.
		if err := checkVersion(b.Conn.ConnectedServerVersion()); err != nil {
			return err
		}
	}
	if err := b.checkAccount(ctx); err != nil {
		return err
	}
	if err := b.ensureStreams(ctx); err != nil {
		return err
	}
	if b.config.Embedded != nil {
		// These streams use atomic batches only to share an fsync. LANES also relies on their atomicity.
		b.config.Embedded.StageBatchesInMemory(b.Events.Name, b.Attempts.Name)
	}
	b.requestDiskReport(ctx)
	return b.startMonitor(ctx)
}

// Close stops the goroutines that were started with Go, and disconnects.
func (b *Broker) Close() {
	b.cancel()
	b.workers.Wait()
	if b.Conn != nil {
		_ = b.Conn.FlushTimeout(time.Second) // Every write that matters has already been acknowledged.
		b.Conn.Close()
	}
}

// Context returns a context that ends when the broker is closed.
func (b *Broker) Context() context.Context { return b.ctx }

// Go runs task in a goroutine. Close cancels the task's context and waits for it to return.
func (b *Broker) Go(task func(context.Context)) { b.workers.Go(func() { task(b.ctx) }) }

// Logger returns the logger that the broker was configured with.
func (b *Broker) Logger() *slog.Logger { return b.config.Logger }

// InProcessOnly reports whether the server is embedded and has no listener, so that no other process can use it.
func (b *Broker) InProcessOnly() bool {
	return b.config.Embedded != nil && b.config.Embedded.Addr() == ""
}

// Retention returns how long events and attempt records are kept.
func (b *Broker) Retention() time.Duration { return b.config.Retention }

// IdempotencyWindow returns for how long an idempotency key is remembered.
func (b *Broker) IdempotencyWindow() time.Duration { return b.config.IdempotencyWindow }

// AckWait returns how long JetStream waits for an acknowledgement before it redelivers a message.
func (b *Broker) AckWait() time.Duration { return b.config.AckWait }

// Check returns nil if events can be stored now.
func (b *Broker) Check(ctx context.Context) error {
	if !b.Conn.IsConnected() {
		return errors.New("NATS is not connected")
	}
	if _, err := b.Events.Info(ctx); err != nil {
		return fmt.Errorf("JetStream does not respond: %w", err)
	}
	return nil
}

// Hosts lists the NATS servers as host:port, including those that the client has discovered.
func (b *Broker) Hosts() []string {
	if b.config.Embedded != nil {
		return nil
	}
	hosts, _ := parseHosts(strings.Join(b.Conn.Servers(), ",")) // The client has already parsed these URLs.
	return hosts
}

// Sleep waits for d. It returns false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

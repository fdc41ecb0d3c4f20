// Package broker is Ringback's use of NATS JetStream. It alone names streams and subjects.
// docs/architecture.md says what each stream holds, and why.
package broker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ringback-dev/ringback/internal/seal/secret"
)

// patience is how long one request to the broker may take.
const patience = 5 * time.Second

// Config says where the broker is, and how its streams are to be.
type Config struct {
	Embedded *Server // If set, it is reached in process, and the fields down to MonitorURL are unused.
	URL      secret.Text

	CredsFile, CAFile, CertFile, KeyFile string

	MonitorURL string // The server's monitoring port, which tells whether it fsyncs.

	Replicas          int
	Retention         time.Duration
	IdempotencyWindow time.Duration
	Takeover          time.Duration // How long a silent process keeps the work that it took.
	MaxStorage        int64         // The bytes that events and payloads may take; 0 is a share of what there is.

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// A Broker is a connection to JetStream, with every stream in place.
type Broker struct {
	config Config
	conn   *nats.Conn
	js     jetstream.JetStream

	events, attempts, retries, lanes, notes, payloads *stream
	registry, state                                   *Table
	objects                                           jetstream.ObjectStore

	setAside prometheus.Counter

	life    context.Context // Ends at Close.
	end     context.CancelFunc
	workers sync.WaitGroup
}

// A refusal is a reason for not connecting that waiting will not mend.
type refusal struct{ error }

// Connect waits for the broker for as long as ctx lasts, and creates or upgrades the streams.
func Connect(ctx context.Context, config Config) (*Broker, error) {
	b := &Broker{config: config}
	b.life, b.end = context.WithCancel(context.WithoutCancel(ctx))
	b.setAside = promauto.With(config.Metrics).NewCounter(prometheus.CounterOpts{
		Name: "ringback_set_aside_total", Help: "Stored messages that could not be decoded, and were set aside.",
	})
	var said string
	for {
		err := b.open(ctx)
		if err == nil {
			b.warnOfNoFsync(ctx)
			return b, nil
		}
		if _, final := errors.AsType[refusal](err); !final && err.Error() != said && ctx.Err() == nil {
			said = err.Error()
			config.Logger.Warn("waiting for NATS", "error", err)
		} else if final {
			b.Close()
			return nil, err
		}
		if !Sleep(ctx, 250*time.Millisecond) {
			b.Close()
			return nil, ctx.Err()
		}
	}
}

func (b *Broker) open(ctx context.Context) (err error) {
	if b.conn == nil {
		if b.conn, err = b.dial(); err != nil {
			return err
		}
		b.js, err = jetstream.New(b.conn, jetstream.WithDefaultTimeout(patience),
			jetstream.WithPublishAsyncTimeout(patience), jetstream.WithPublishAsyncMaxPending(1<<16))
		if err != nil {
			return refusal{err}
		}
	}
	if err := checkVersion(b.conn.ConnectedServerVersion()); err != nil {
		return err
	}
	return b.ensureStreams(ctx)
}

func (b *Broker) dial() (*nats.Conn, error) {
	c := b.config
	options := []nats.Option{
		nats.Name("ringback"),
		nats.MaxReconnects(-1),
		nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(250 * time.Millisecond),
		nats.ReconnectJitter(100*time.Millisecond, 250*time.Millisecond),
		// While the connection is down a write fails, and is not sent later when its caller has long given up.
		nats.ReconnectBufSize(-1),
		// A server that hangs is left within ten seconds.
		nats.PingInterval(2 * time.Second),
		nats.MaxPingsOutstanding(4),
		nats.FlusherTimeout(2 * patience),
		nats.NoCallbacksAfterClientClose(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) { c.Logger.Warn("lost NATS", "error", err) }),
		nats.ReconnectHandler(func(*nats.Conn) { c.Logger.Info("NATS is back") }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { c.Logger.Warn("NATS", "error", err) }),
	}
	if c.Embedded != nil {
		// In process, nothing can come between the two ends, and losing the connection would only lose acknowledgements.
		return nats.Connect("", append(options, nats.InProcessServer(c.Embedded.server), nats.MaxPingsOutstanding(1<<30))...)
	}
	if c.CredsFile != "" {
		options = append(options, nats.UserCredentials(c.CredsFile))
	}
	if c.CAFile != "" {
		options = append(options, nats.RootCAs(c.CAFile))
	}
	if c.CertFile != "" {
		options = append(options, nats.ClientCert(c.CertFile, c.KeyFile))
	}
	for _, option := range options {
		if err := option(new(nats.GetDefaultOptions())); err != nil {
			return nil, refusal{err}
		}
	}
	if _, err := hostsOf(c.URL.Reveal()); err != nil {
		return nil, refusal{err}
	}
	conn, err := nats.Connect(c.URL.Reveal(), options...)
	if errors.Is(err, nats.ErrAuthorization) {
		return nil, refusal{errors.New("NATS refused the credentials: check --nats-url and --nats-creds-file")}
	}
	return conn, err
}

// Close stops the broker's own goroutines, and disconnects.
func (b *Broker) Close() {
	b.end()
	b.workers.Wait()
	if b.conn != nil {
		_ = b.conn.FlushTimeout(time.Second) // What matters has been confirmed already.
		b.conn.Close()
	}
}

// Alone reports whether no other process can reach the broker.
func (b *Broker) Alone() bool { return b.config.Embedded != nil && b.config.Embedded.Addr() == "" }

// Retention is how long events and records are kept.
func (b *Broker) Retention() time.Duration { return b.config.Retention }

// Check is nil if events can be stored just now.
func (b *Broker) Check(ctx context.Context) error {
	if !b.conn.IsConnected() {
		return errors.New("NATS is not connected")
	}
	if _, err := b.events.Info(ctx); err != nil {
		return fmt.Errorf("JetStream does not answer: %w", err)
	}
	return nil
}

// Hosts lists the broker's servers as host:port, the discovered ones included.
func (b *Broker) Hosts() []string {
	if b.config.Embedded != nil {
		return nil
	}
	hosts, _ := hostsOf(strings.Join(b.conn.Servers(), ",")) // The connection has parsed them already.
	return hosts
}

// Sleep waits for d, and reports whether ctx outlasted it.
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

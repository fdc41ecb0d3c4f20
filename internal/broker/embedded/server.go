// Package embedded runs nats-server as a library. `ringback up` uses it so that it needs no other server, and
// `ringback nats` uses it to run a broker for separate services.
package embedded

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// NoFsyncWarning is logged for a server that does not call fsync after every write.
const NoFsyncWarning = "the broker does not fsync every write, so a power cut can lose accepted events: " +
	"set sync_interval: always in its jetstream block"

// Config describes an embedded server.
type Config struct {
	// Dir is the folder for JetStream's files.
	Dir string
	// Addr is the address to listen on. If it is empty, only this process can connect.
	Addr string
	// File is a nats-server configuration file. Its settings take precedence over Dir and Addr.
	File string
	// DeferSync turns off the fsync after every write. The caller must sync the files itself, after Close.
	DeferSync bool
	// SkipVerify lets a server join its cluster without a check of its files.
	SkipVerify bool
	Logger     *slog.Logger
}

// Server is a running nats-server with JetStream. It restarts itself after a failed write: see supervisor.
type Server struct {
	config   Config
	dir      string
	current  atomic.Pointer[instance]
	health   atomic.Pointer[health]
	restarts atomic.Int64
	staging  staging

	stopSupervisor context.CancelFunc
	supervising    sync.WaitGroup
}

// Start starts a server, and returns once it accepts connections.
func Start(config Config) (*Server, error) {
	if !config.SkipVerify {
		if err := verifyReplica(config); err != nil {
			return nil, err
		}
	}
	first, err := startInstance(config)
	if err != nil {
		return nil, err
	}
	if !first.syncs && !config.DeferSync {
		config.Logger.Warn(NoFsyncWarning)
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{config: config, dir: first.dir, stopSupervisor: cancel}
	s.staging.storeDir, s.staging.memoryDir, s.staging.minRoom = first.dir, sharedMemory, minStagingRoom
	s.current.Store(first)
	s.config.Addr = s.Addr() // A port that was chosen at random must stay the same after a restart.
	supervisor := &supervisor{Server: s}
	supervisor.publish()
	s.supervising.Go(func() { supervisor.run(ctx) })
	return s, nil
}

func (c Config) options() (*server.Options, error) {
	options := &server.Options{SyncAlways: !c.DeferSync, WriteDeadline: time.Minute, MaxPending: 256 << 20}
	if c.File != "" {
		var err error
		options, err = server.ProcessConfigFile(c.File)
		if err != nil {
			return nil, fmt.Errorf("--nats-config: %w", err)
		}
	}
	options.JetStream, options.NoSigs = true, true
	if options.LameDuckDuration == 0 && options.LameDuckGracePeriod == 0 {
		// The defaults, of ten seconds and two minutes, are meant for servers with many thousands of clients.
		options.LameDuckGracePeriod, options.LameDuckDuration = 100*time.Millisecond, 500*time.Millisecond
	}
	if options.StoreDir == "" {
		options.StoreDir = c.Dir
	}
	switch {
	case options.Port != 0:
	case c.Addr == "":
		options.DontListen, options.MaxPingsOut = true, 1<<30
	default:
		host, port, err := net.SplitHostPort(c.Addr)
		if err == nil {
			options.Port, err = strconv.Atoi(port)
		}
		if err != nil {
			return nil, errors.New("--nats-addr must look like 127.0.0.1:4222")
		}
		options.Host = host
		if options.Port == 0 {
			options.Port = server.RANDOM_PORT
		}
	}
	return options, nil
}

// InProcessConn opens a connection to the server that does not use the network.
func (s *Server) InProcessConn() (net.Conn, error) { return s.current.Load().InProcessConn() }

// Report returns the latest report about the server's disk.
func (s *Server) Report() Report { return s.health.Load().report }

// Live returns an error if the server has failed in a way that only a restart of the process can fix. A full disk is
// not such a failure.
func (s *Server) Live() error { return s.health.Load().stuck }

// Restarts returns how many times the server has restarted itself.
func (s *Server) Restarts() int64 { return s.restarts.Load() }

// Addr returns the address that the server listens on, or "" if it has no listener.
func (s *Server) Addr() string {
	if addr := s.current.Load().Addr(); addr != nil {
		return addr.String()
	}
	return ""
}

// Check returns nil while JetStream is running and, in a cluster, has a leader and has caught up on every stream. A
// rolling restart that waits for this therefore never takes two of three replicas out of service at once.
func (s *Server) Check() error {
	if health := s.current.Load().Healthz(nil); health.Error != "" {
		return errors.New(health.Error)
	}
	return nil
}

// Close stops the server, and waits for it.
func (s *Server) Close() {
	s.stopSupervisor()
	s.supervising.Wait()
	if current := s.current.Load(); current.JetStreamIsClustered() {
		current.leave()
	} else {
		current.stop()
	}
	s.staging.close()
}

// serverLog adapts a slog.Logger for nats-server. It logs the server's routine notices at the debug level.
type serverLog struct {
	logger *slog.Logger
	fatal  chan error
	// failure is the first message about a failed write. The log is the only place where nats-server reports all of
	// them: its health check misses those of consumers.
	failure atomic.Pointer[string]
}

// format formats a warning or an error, and takes note of it if it is about a failed write.
func (l *serverLog) format(format string, args []any) string {
	message := fmt.Sprintf(format, args...)
	if IsOutOfSpace(message) || strings.Contains(strings.ToLower(message), "critical write error") {
		l.failure.CompareAndSwap(nil, &message)
	}
	return "nats-server: " + message
}

func (l *serverLog) Tracef(string, ...any) {}
func (l *serverLog) Debugf(string, ...any) {}

func (l *serverLog) Noticef(format string, args ...any) {
	l.logger.Debug("nats-server: " + fmt.Sprintf(format, args...))
}

func (l *serverLog) Warnf(format string, args ...any) {
	l.logger.Warn(l.format(format, args))
}

func (l *serverLog) Errorf(format string, args ...any) {
	l.logger.Error(l.format(format, args))
}

func (l *serverLog) Fatalf(format string, args ...any) {
	select {
	case l.fatal <- fmt.Errorf(format, args...):
	default:
		l.Errorf(format, args...)
	}
}

// Package embedded runs nats-server as a library. `ringback up` uses it so that it needs no other server, and
// `ringback nats` uses it to run a broker for separate services.
package embedded

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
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
	File   string
	Logger *slog.Logger
}

// Server is a running nats-server with JetStream.
type Server struct {
	server *server.Server
}

// Start starts a server, and returns once it accepts connections.
func Start(config Config) (*Server, error) {
	options, err := config.options()
	if err != nil {
		return nil, err
	}
	if !options.SyncAlways {
		config.Logger.Warn(NoFsyncWarning)
	}
	s, err := server.NewServer(options)
	if err != nil {
		return nil, fmt.Errorf("embedded NATS: %w", err)
	}
	log := serverLog{config.Logger, make(chan error, 1)}
	s.SetLogger(log, false, false)
	s.Start()
	for !s.ReadyForConnections(25 * time.Millisecond) {
		select {
		case err := <-log.fatal:
			s.Shutdown()
			return nil, fmt.Errorf("embedded NATS: %w", err)
		default:
		}
	}
	return &Server{s}, nil
}

func (c Config) options() (*server.Options, error) {
	options := &server.Options{SyncAlways: true, WriteDeadline: time.Minute, MaxPending: 256 << 20}
	if c.File != "" {
		var err error
		options, err = server.ProcessConfigFile(c.File)
		if err != nil {
			return nil, fmt.Errorf("--nats-config: %w", err)
		}
	}
	options.JetStream, options.NoSigs = true, true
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
func (s *Server) InProcessConn() (net.Conn, error) { return s.server.InProcessConn() }

// Capacity returns how many bytes JetStream may store, or 0 if that is not known.
func (s *Server) Capacity() int64 {
	if config := s.server.JetStreamConfig(); config != nil {
		return config.MaxStore
	}
	return 0
}

// Addr returns the address that the server listens on, or "" if it has no listener.
func (s *Server) Addr() string {
	if addr := s.server.Addr(); addr != nil {
		return addr.String()
	}
	return ""
}

// Check returns nil while JetStream is running and, in a cluster, has a leader and has caught up on every stream. A
// rolling restart that waits for this therefore never takes two of three replicas out of service at once.
func (s *Server) Check() error {
	if health := s.server.Healthz(nil); health.Error != "" {
		return errors.New(health.Error)
	}
	return nil
}

// Close stops the server, and waits for it.
func (s *Server) Close() {
	s.server.Shutdown()
	s.server.WaitForShutdown()
}

// serverLog adapts a slog.Logger for nats-server. It logs the server's routine notices at the debug level.
type serverLog struct {
	logger *slog.Logger
	fatal  chan error
}

func (l serverLog) Tracef(string, ...any) {}
func (l serverLog) Debugf(string, ...any) {}

func (l serverLog) Noticef(format string, args ...any) {
	l.logger.Debug("nats-server: " + fmt.Sprintf(format, args...))
}

func (l serverLog) Warnf(format string, args ...any) {
	l.logger.Warn("nats-server: " + fmt.Sprintf(format, args...))
}

func (l serverLog) Errorf(format string, args ...any) {
	l.logger.Error("nats-server: " + fmt.Sprintf(format, args...))
}

func (l serverLog) Fatalf(format string, args ...any) {
	select {
	case l.fatal <- fmt.Errorf(format, args...):
	default:
		l.Errorf(format, args...)
	}
}

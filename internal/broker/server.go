package broker

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// ServerConfig describes an embedded nats-server.
type ServerConfig struct {
	Dir    string
	Addr   string // Where it listens. If empty, only this process can reach it.
	File   string // A nats-server configuration. What it sets beats Dir and Addr.
	Logger *slog.Logger
}

// A Server is nats-server, run as a library.
type Server struct {
	server *server.Server
}

// StartServer returns once the server takes connections.
func StartServer(config ServerConfig) (*Server, error) {
	options, err := config.options()
	if err != nil {
		return nil, err
	}
	if !options.SyncAlways {
		config.Logger.Warn(noFsync)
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

func (c ServerConfig) options() (*server.Options, error) {
	options := &server.Options{SyncAlways: true, WriteDeadline: time.Minute, MaxPending: 256 << 20}
	if c.File != "" {
		var err error
		if options, err = server.ProcessConfigFile(c.File); err != nil {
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
		if options.Host = host; options.Port == 0 {
			options.Port = server.RANDOM_PORT
		}
	}
	return options, nil
}

// Addr is where the server listens, or empty.
func (s *Server) Addr() string {
	if addr := s.server.Addr(); addr != nil {
		return addr.String()
	}
	return ""
}

// Check is nil while JetStream runs and, in a cluster, has a leader and has caught up on every stream. A rolling
// restart that waits for it never takes the second of three copies away.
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

// serverLog passes the server's warnings on, and keeps its chatter for the debug level.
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

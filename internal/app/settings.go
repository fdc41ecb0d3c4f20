package app

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/services/gateway/console"
)

// Roles is a bit set of the services that a process runs.
type Roles uint

// The roles.
const (
	Ingest Roles = 1 << iota
	Dispatcher
	Audit
	Query
	Gateway
	Broker // The embedded NATS, and the data folder.

	// Stateful are the services that use the broker and the history.
	Stateful = Ingest | Dispatcher | Audit | Query
	// Up is the set of all roles, which `ringback up` runs.
	Up = Stateful | Gateway | Broker
)

// Any reports whether r includes at least one of the given roles.
func (r Roles) Any(others Roles) bool { return r&others != 0 }

// Settings are a process's flags, by the same names. docs/configuration.md explains them.
type Settings struct {
	Name  string // The name of the command, such as "up" or "ingest".
	Roles Roles

	DataDir                               string
	GRPCAddr, HTTPAddr, OpsAddr, NATSAddr string
	IngestAddr, QueryAddr, PublicURL      string

	GRPCCertFile, GRPCKeyFile, GRPCClientCAFile, GRPCCAFile string
	HTTPCertFile, HTTPKeyFile                               string

	NATSURL, NATSDomain, NATSMonitorURL, NATSConfig      string
	NATSSkipVerify                                       bool
	NATSCredsFile, NATSCAFile, NATSCertFile, NATSKeyFile string
	NATSReplicas                                         int
	RedisURL, RedisCAFile, RedisCertFile, RedisKeyFile   string
	PostgresURL                                          string

	Retention, IdempotencyWindow, TakeoverAfter config.Duration
	MaxStorage                                  config.Size
	MaxUnanswered                               int

	AllowNets                                  config.Nets
	CAFile, EgressProxy, SourceAddr, DNSServer string
	MaxInFlight, HostCap                       int
	FailingAfter, DisableAfter                 config.Duration
	Profiles                                   config.Defaults

	Console console.Settings
	portal  console.Portal // Check builds it from Console.

	LogFormat, LogLevel, OTLPEndpoint string
	PProf                             bool
}

const minTakeoverAfter = 2 * time.Second

// Check validates the settings, normalizes the public URL, and reads the console's logo.
func (s *Settings) Check() error {
	separate := s.Roles.Any(Stateful) && s.Roles != Up
	switch {
	case separate && s.NATSURL == "":
		return errors.New("--nats-url is required: `ringback nats` runs a broker to try the services with")
	case separate && s.RedisURL == "" && s.PostgresURL == "":
		return errors.New("--redis-url is required, as in redis://127.0.0.1:6379, unless --postgres-url is set")
	case s.Roles == Gateway && (s.IngestAddr == "" || s.QueryAddr == ""):
		return errors.New("--ingest-addr and --query-addr are required, each as host:port")
	case s.Retention < config.Duration(time.Second):
		return errors.New("--retention must be at least 1s")
	case s.IdempotencyWindow < config.Duration(time.Second):
		return errors.New("--idempotency-window must be at least 1s")
	case s.TakeoverAfter < config.Duration(minTakeoverAfter):
		return errors.New("--takeover-after must be at least 2s")
	case s.NATSReplicas < 1 || s.NATSReplicas > 5:
		return errors.New("--nats-replicas must be from 1 to 5")
	case s.NATSReplicas > 1 && s.Roles == Up && s.NATSURL == "":
		return errors.New("--nats-replicas needs --nats-url: the embedded broker is one server")
	case s.MaxInFlight < 1, s.HostCap < 1, s.MaxUnanswered < 1:
		return errors.New("--max-in-flight, --host-cap and --max-unanswered must be at least 1")
	}
	for kind, changes := range s.Profiles {
		p, _ := profile.For(kind) // The config file parser accepts only known profiles.
		if err := p.Policy.With(changes).Check(delivery.Retention(s.Retention)); err != nil {
			return fmt.Errorf("profiles: %s: %w", p.Name, err)
		}
	}
	var err error
	s.portal, err = console.NewPortal(s.Console)
	if err != nil {
		return err
	}
	return s.checkPublicURL()
}

func (s *Settings) checkPublicURL() error {
	if s.PublicURL == "" {
		return nil
	}
	base, err := url.Parse(strings.TrimSpace(s.PublicURL))
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Hostname() == "" ||
		base.User != nil || base.RawQuery+base.Fragment != "" {
		return errors.New("--public-url must look like https://hooks.example.org")
	}
	s.PublicURL = strings.TrimRight(base.String(), "/")
	return nil
}

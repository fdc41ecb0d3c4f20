package cli

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/ringback-dev/ringback/internal/app"
	"github.com/ringback-dev/ringback/internal/app/config"
)

type serveSettings struct {
	app.Settings
	configFile string
	demo       bool
}

// flags defines the server flags with their defaults. own holds the flags that apply to the roles in s. all holds the
// flags of every role, and is used to validate the keys of the configuration file.
func (s *serveSettings) flags() (own, all *pflag.FlagSet) {
	own, all = pflag.NewFlagSet("own", pflag.ContinueOnError), pflag.NewFlagSet("all", pflag.ContinueOnError)
	own.SortFlags = false
	group := func(wanted bool, define func(*pflag.FlagSet)) {
		flags := pflag.NewFlagSet("group", pflag.ContinueOnError)
		flags.SortFlags = false
		define(flags)
		all.AddFlagSet(flags)
		if wanted {
			own.AddFlagSet(flags)
		}
	}
	duration := func(f *pflag.FlagSet, into *config.Duration, name string, value time.Duration, usage string) {
		*into = config.Duration(value)
		f.Var(into, name, usage)
	}
	const day = 24 * time.Hour
	has := s.Roles.Any

	group(s.Roles == app.Up, func(f *pflag.FlagSet) {
		f.BoolVar(&s.demo, "demo", false, "deliver a first event to a receiver of its own, and allow deliveries to "+demoNet)
	})
	group(true, func(f *pflag.FlagSet) {
		f.StringVar(&s.configFile, "config", "", "a YAML `file` with settings")
	})
	group(has(app.Broker), func(f *pflag.FlagSet) {
		f.StringVar(&s.DataDir, "data-dir", "", "the `folder` for all state (default ~/.local/share/ringback)")
	})
	group(s.Roles == app.Broker, func(f *pflag.FlagSet) {
		f.StringVar(&s.NATSAddr, "nats-addr", "127.0.0.1:4222", "the `address` to listen on")
		f.StringVar(&s.NATSConfig, "nats-config", "", "a nats-server configuration `file`, whose settings come first")
		f.BoolVar(&s.NATSSkipVerify, "nats-skip-verify", false, "join the cluster without checking the stored files")
	})
	group(has(app.Ingest|app.Query), func(f *pflag.FlagSet) {
		f.StringVar(&s.GRPCAddr, "grpc-addr", s.GRPCAddr, "the `address` to serve gRPC on")
		f.StringVar(&s.GRPCClientCAFile, "grpc-client-ca-file", "",
			"require of gRPC clients a certificate from the roots in this `file`")
	})
	group(has(app.Ingest|app.Query|app.Gateway), func(f *pflag.FlagSet) {
		f.StringVar(&s.GRPCCertFile, "grpc-cert-file", "", "use TLS for gRPC, with the certificate in this `file`")
		f.StringVar(&s.GRPCKeyFile, "grpc-key-file", "", "a `file` with that certificate's key")
	})
	group(s.Roles == app.Gateway, func(f *pflag.FlagSet) {
		f.StringVar(&s.GRPCCAFile, "grpc-ca-file", "", "use TLS towards ingest and query, and trust the roots in this `file`")
		f.StringVar(&s.IngestAddr, "ingest-addr", "",
			"the `address` of ingest: host:port, several with commas, or dns:///name:port")
		f.StringVar(&s.QueryAddr, "query-addr", "", "the `address` of query, in the same forms")
	})
	group(has(app.Gateway), func(f *pflag.FlagSet) {
		f.StringVar(&s.HTTPAddr, "http-addr", app.DefaultHTTPAddr, "the `address` to serve REST and the console on")
		f.StringVar(&s.HTTPCertFile, "http-cert-file", "", "serve HTTPS there, with the certificate in this `file`")
		f.StringVar(&s.HTTPKeyFile, "http-key-file", "", "a `file` with that certificate's key")
	})
	group(has(app.Gateway), func(f *pflag.FlagSet) {
		f.StringVar(&s.Console.Name, "console-name", "Ringback", "the product `name` that the console shows")
		f.StringVar(&s.Console.LogoFile, "console-logo-file", "", "a `file` with its logo: SVG, PNG, JPEG, GIF or WebP")
		f.StringVar(&s.Console.Color, "console-color", "", "its accent `colour`, such as 4f46e5")
		f.StringArrayVar(&s.Console.Profiles, "console-profiles", []string{"standard"},
			"the `profiles` that the console offers to customers; repeat it, or use commas")
		f.StringArrayVar(&s.Console.FrameAncestors, "console-frame-ancestors", nil,
			"the `origins` that may show the customers' console in a frame; repeat it, or use commas")
	})
	group(has(app.Ingest|app.Dispatcher|app.Query|app.Gateway), func(f *pflag.FlagSet) {
		f.StringVar(&s.PublicURL, "public-url", "",
			"the `URL` at which others reach the gateway: the base of retrieve URLs and console links")
	})
	group(has(app.Ingest|app.Dispatcher), func(f *pflag.FlagSet) {
		f.Var(&s.AllowNets, "allow-net", "a private range that any tenant may deliver to; repeat it, or use commas")
	})
	group(has(app.Dispatcher), func(f *pflag.FlagSet) {
		f.StringVar(&s.CAFile, "ca-file", "", "a `file` with more roots to trust for receivers")
		f.StringVar(&s.EgressProxy, "egress-proxy", "", "send through the proxy at this http, https or socks5 `URL`")
		f.StringVar(&s.SourceAddr, "source-addr", "", "the local IP `address` to send from")
		f.StringVar(&s.DNSServer, "dns-server", "",
			"the `address` of a name server to ask for receivers, in place of the system's")
		f.IntVar(&s.MaxInFlight, "max-in-flight", 4096, "the most requests that this process has out at once")
		f.IntVar(&s.HostCap, "host-cap", 256,
			"the most requests at once for one tenant to one host and port, across all dispatchers")
		duration(f, &s.FailingAfter, "failing-after", 5*time.Minute,
			"tell the operator of an endpoint after this long of nothing but failure")
		duration(f, &s.DisableAfter, "disable-after", 5*day,
			"disable a standard endpoint after this long of nothing but failure; 0 is never")
	})
	group(has(app.Ingest), func(f *pflag.FlagSet) {
		f.IntVar(&s.MaxUnanswered, "max-unanswered", 8192, "refuse publishes while this many are unanswered")
	})
	group(has(app.Stateful), func(f *pflag.FlagSet) {
		duration(f, &s.Retention, "retention", 14*day, "how long events and their history are kept")
		duration(f, &s.IdempotencyWindow, "idempotency-window", 12*time.Hour, "how long an idempotency key is remembered")
		duration(f, &s.TakeoverAfter, "takeover-after", 15*time.Second,
			"how long a silent dispatcher keeps its work and its slots")
		f.Var(&s.MaxStorage, "max-storage",
			"reject events once this much is stored, such as 20GiB (default: by the broker's capacity)")
		f.StringVar(&s.NATSURL, "nats-url", "", "the `URL` of NATS; several with commas")
		f.StringVar(&s.NATSDomain, "nats-domain", "", "the JetStream `domain`, if JetStream is behind a leaf node")
		f.IntVar(&s.NATSReplicas, "nats-replicas", 1, "how many copies of each stream NATS keeps")
		f.StringVar(&s.NATSMonitorURL, "nats-monitor-url", "", "the `URL` of NATS's monitoring port, to check that it fsyncs")
		f.StringVar(&s.NATSCredsFile, "nats-creds-file", "", "a NATS credentials `file`")
		f.StringVar(&s.NATSCAFile, "nats-ca-file", "", "a `file` with the roots to trust for NATS")
		f.StringVar(&s.NATSCertFile, "nats-cert-file", "", "a `file` with a client certificate for NATS")
		f.StringVar(&s.NATSKeyFile, "nats-key-file", "", "a `file` with that certificate's key")
		f.StringVar(&s.PostgresURL, "postgres-url", "", "keep the history in the PostgreSQL database at this `URL`")
		f.StringVar(&s.RedisURL, "redis-url", "", "the `URL` of Redis: a single server, Sentinel or Cluster")
		f.StringVar(&s.RedisCAFile, "redis-ca-file", "", "a `file` with more roots to trust for Redis")
		f.StringVar(&s.RedisCertFile, "redis-cert-file", "", "a `file` with a client certificate for Redis")
		f.StringVar(&s.RedisKeyFile, "redis-key-file", "", "a `file` with that certificate's key")
	})
	group(has(app.Ingest|app.Dispatcher), func(f *pflag.FlagSet) {
		f.StringVar(&s.OTLPEndpoint, "otlp-endpoint", "", "send traces to the OTLP/HTTP collector at this `URL`")
	})
	group(true, func(f *pflag.FlagSet) {
		f.StringVar(&s.OpsAddr, "ops-addr", s.OpsAddr, "the `address` to serve /healthz, /readyz and /metrics on")
		f.BoolVar(&s.PProf, "pprof", false, "serve /debug/pprof/ there too")
		f.StringVar(&s.LogFormat, "log-format", "text", "the log's `format`: text or json")
		f.StringVar(&s.LogLevel, "log-level", "info", "the least `level` to log: debug, info, warn or error")
	})
	return own, all
}

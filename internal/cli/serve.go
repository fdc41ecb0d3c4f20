package cli

import (
	"context"
	"net/netip"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ringback-dev/ringback/internal/app"
	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/app/ops"
	"github.com/ringback-dev/ringback/internal/cli/output"
)

func serveCommands() []*cobra.Command {
	const stores = " --nats-url nats://127.0.0.1:4222 --redis-url redis://127.0.0.1:6379"
	return []*cobra.Command{
		serve(app.Up, "127.0.0.1:7410", "127.0.0.1:7419",
			command("up", "Run everything in one process, with nothing else installed",
				"ringback up --demo", "ringback up --data-dir /var/lib/ringback --allow-net 10.0.0.0/8")),
		serve(app.Ingest, "127.0.0.1:7410", "127.0.0.1:7420",
			command("ingest", "Take events and commands over gRPC", "ringback ingest"+stores)),
		serve(app.Dispatcher, "", "127.0.0.1:7421", command("dispatcher", "Deliver and retry", "ringback dispatcher"+stores)),
		serve(app.Audit, "", "127.0.0.1:7422", command("audit", "Write the history", "ringback audit"+stores)),
		serve(app.Query, "127.0.0.1:7412", "127.0.0.1:7423",
			command("query", "Serve the history over gRPC", "ringback query"+stores)),
		serve(app.Gateway, "", "127.0.0.1:7424",
			command("gateway", "Serve REST, the Crossref and ORCID routes, and the console",
				"ringback gateway --ingest-addr 127.0.0.1:7410 --query-addr 127.0.0.1:7412")),
		serve(app.Broker, "", "127.0.0.1:7425",
			command("nats", "Run the embedded broker alone, for trying separate services",
				"ringback nats --data-dir ./broker")),
	}
}

// serve makes cmd run a server process with the given roles and default addresses.
func serve(roles app.Roles, grpcAddr, opsAddr string, cmd *cobra.Command) *cobra.Command {
	settings := serveSettings{Settings: app.Settings{Name: cmd.Name(), Roles: roles, GRPCAddr: grpcAddr, OpsAddr: opsAddr}}
	own, all := settings.flags()
	cmd.Flags().SortFlags = false
	cmd.Flags().AddFlagSet(own)
	cmd.Long = cmd.Short +
		".\n\nEach flag has a variable (--ops-addr is RINGBACK_OPS_ADDR) and a key in the --config file."
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := settings.complete(own, all); err != nil {
			return usageError{err}
		}
		logger, err := ops.NewLogger(cmd.ErrOrStderr(), settings.LogFormat, settings.LogLevel)
		if err != nil {
			return usageError{err}
		}
		var then func(context.Context, app.Running) error
		if settings.demo {
			settings.AllowNets = append(settings.AllowNets, netip.MustParsePrefix(demoNet))
			then = demo{out: output.NewPrinter(cmd.OutOrStdout()), dataDir: settings.DataDir}.run
		}
		return app.Run(cmd.Context(), settings.Settings, logger, then)
	}
	return cmd
}

// complete fills in the settings that no flag has set, first from environment variables and then from the configuration
// file, and validates the result.
func (s *serveSettings) complete(own, all *pflag.FlagSet) (err error) {
	if err := config.FromEnv(own); err != nil {
		return err
	}
	if s.configFile != "" {
		s.Profiles, err = config.FromFile(s.configFile, own, all)
		if err != nil {
			return err
		}
	}
	if err := normalizeAddrs(own, config.ListenAddr, "grpc-addr", "http-addr", "ops-addr", "nats-addr"); err != nil {
		return err
	}
	if err := normalizeAddrs(own, config.DialTarget, "ingest-addr", "query-addr"); err != nil {
		return err
	}
	if s.DataDir == "" {
		s.DataDir = config.DefaultDataDir()
	}
	return s.Check()
}

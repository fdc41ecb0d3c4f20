package cli

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/app"
	"github.com/ringback-dev/ringback/internal/app/ops"
	"github.com/ringback-dev/ringback/internal/cli/output"
)

func restoreCommand() *cobra.Command {
	cmd := command("restore FILE", "Restore a backup into an empty data folder or NATS",
		"ringback restore ringback.backup --data-dir /var/lib/ringback",
		"ringback restore ringback.backup --nats-url nats://127.0.0.1:4222 --nats-replicas 3")
	cmd.Long = cmd.Short + ".\n\nRun it before you start Ringback there. It needs the backup's master key, " +
		"in RINGBACK_MASTER_KEY,\nin the file that RINGBACK_MASTER_KEY_FILE names, or in the data folder's master.key."
	cmd.ValidArgsFunction = nil
	settings := serveSettings{Settings: app.Settings{Name: cmd.Name(), Roles: app.Up}}
	ofUp, all := settings.flags()
	own := pflag.NewFlagSet("own", pflag.ContinueOnError)
	own.SortFlags, cmd.Flags().SortFlags = false, false
	ofUp.VisitAll(func(flag *pflag.Flag) {
		connects := strings.HasPrefix(flag.Name, "nats-") && flag.Name != "nats-monitor-url"
		if connects || flag.Name == "config" || flag.Name == "data-dir" {
			own.AddFlag(flag)
		}
	})
	cmd.Flags().AddFlagSet(own)
	asJSON := cmd.Flags().Bool("json", false, "print JSON, for scripts")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := settings.complete(own, all); err != nil {
			return usageError{err}
		}
		out, errOut := output.NewPrinter(cmd.OutOrStdout()), output.NewPrinter(cmd.ErrOrStderr())
		result, err := restore(cmd.Context(), settings.Settings, args[0], errOut)
		if err != nil {
			return err
		}
		if *asJSON {
			return out.JSON(result)
		}
		out.Linef("Restored the state of %s.", describe.Time(result.TakenAt))
		if settings.NATSURL == "" {
			errOut.Linef("Start `ringback up --data-dir %s` with the same master key.", settings.DataDir)
		} else {
			errOut.Linef("Start the services with the same master key.")
		}
		return nil
	}
	return cmd
}

func restore(ctx context.Context, settings app.Settings, path string, errOut output.Printer) (backupResult, error) {
	info, err := os.Stat(path)
	if path == "-" || err == nil && !info.Mode().IsRegular() {
		return backupResult{}, usagef("%s is not a regular file: restore needs one, because it checks the backup first", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return backupResult{}, usageError{err}
	}
	defer file.Close()
	defer context.AfterFunc(ctx, func() { _ = file.Close() })() // This interrupts the check of a large file.
	logger, err := ops.NewLogger(errOut.Writer(), "text", "error")
	if err != nil {
		return backupResult{}, err
	}
	endStep := func() {}
	defer func() { endStep() }()
	header, err := app.Restore(ctx, settings, logger, func(step string) io.Reader {
		endStep()
		bar := errOut.ProgressBar(step, max(info.Size(), 1))
		endStep = func() { _ = bar.Finish() }
		return new(progressbar.NewReader(io.NewSectionReader(file, 0, info.Size()), bar))
	})
	if refused, ok := errors.AsType[app.RefusedError](err); ok {
		err = advisedError{invalidInputf("cannot restore %s: %v", path, refused), "Nothing was restored."}
	}
	if err != nil && ctx.Err() != nil && !errors.Is(err, ctx.Err()) {
		err = errors.Join(ctx.Err(), err)
	}
	return backupResult{path, info.Size(), time.Unix(0, header.GetTime()).UTC()}, err
}

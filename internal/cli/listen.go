package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	appconfig "github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/cli/listen"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func listenCommand() *cobra.Command {
	cmd := command("listen", "Run a local receiver that prints and checks what arrives",
		"ringback listen --secret @secret.txt",
		"ringback listen --fail 2 --status 503 --delay 3s",
		"ringback listen --poll laptop --forward http://localhost:3000/webhooks")
	cmd.Long = cmd.Short + `.

Ringback delivers to this machine only if it was started with --allow-net 127.0.0.0/8. To receive from
any installation, without a tunnel, give --poll with an endpoint that was created with --polling.`
	var config listen.Config
	flags := cmd.Flags()
	flags.SortFlags = false
	addr := flags.String("addr", "127.0.0.1:7400", "where to listen")
	f := newFieldFlags(cmd)
	f.text("profile", "profile", "the profile to check against; by default each request's own headers tell")
	f.choices("profile", pb.Profile(0))
	f.secret("secret", "secret", "verify signatures with this whsec_ secret or whpk_ key; with --poll, sign with it")
	f.secret("bearer", "auth.bearer", "require this bearer `token`")
	flags.IntVar(&config.Status, "status", 0, "respond with this HTTP `code`: always, or as often as --fail says")
	flags.IntVar(&config.Fail, "fail", 0, "fail this `number` of requests first, with --status or else 500")
	delay := flags.String("delay", "0s", "wait for this `duration` before each response")
	headers := flags.Bool("headers", false, "print every header")
	poll := flags.String("poll", "", "fetch the events of this polling `endpoint`, instead of listening")
	forward := flags.String("forward", "", "with --poll: send each event, signed, to this `URL`")
	lease := flags.String("lease", "30s", "with --poll: an event that fails comes again after this `duration`")

	clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, _ []string) (err error) {
		p := &pollListener{client: c, tenant: tenant, endpoint: *poll, quiet: *forward == ""}
		p.lease, err = lenient.Duration(*lease)
		if err != nil || p.lease <= 0 {
			return usagef("--lease must be a duration such as 30s")
		}
		p.forwarder.Timeout = p.lease
		p.forwarder.Secret, err = p.chooseSecret(ctx, config.Key)
		if err != nil {
			return err
		}
		if p.quiet {
			config.Key = p.forwarder.Secret.Reveal()
			err = p.forwardToReceiver(ctx, config)
		} else {
			p.forwarder.URL, err = forwardURL(*forward)
		}
		if err != nil {
			return err
		}
		return p.run(ctx)
	}))
	runPolling := cmd.RunE

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if *forward != "" && *poll == "" {
			return usagef("--forward needs --poll ENDPOINT, which says whose events to forward")
		}
		if err := normalizeAddrs(flags, appconfig.ListenAddr, "addr"); err != nil {
			return usageError{err}
		}
		expected := &pb.Endpoint{}
		if err := f.fill(expected); err != nil {
			return err
		}
		config.Profile, config.Key = expected.GetProfile(), expected.GetSecret()
		config.Bearer = expected.GetAuth().GetBearer()
		config.Delay, err = lenient.Duration(*delay)
		if err != nil {
			return usagef("--delay: %w", err)
		}
		if config.Delay < 0 {
			return usagef("--delay must not be negative")
		}
		out := output.NewPrinter(cmd.OutOrStdout())
		config.Report = func(arrival listen.Arrival) {
			if asJSON, _ := flags.GetBool("json"); asJSON {
				_ = out.JSON(arrival) // The receiver keeps serving even if standard output is closed.
			} else {
				printArrival(out, arrival, *headers)
			}
		}
		if *poll != "" {
			return runPolling(cmd, args)
		}
		receiver, err := listen.New(config)
		if err != nil {
			return usageError{err}
		}
		return serveReceiver(cmd.Context(), *addr, receiver, output.NewPrinter(cmd.ErrOrStderr()))
	}
	return cmd
}

func serveReceiver(ctx context.Context, addr string, receiver http.Handler, errOut output.Printer) error {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return advisedError{err, "Choose another address with --addr."}
	}
	errOut.Linef("Listening on %s. Ctrl-C stops.", output.Bold("http://"+listener.Addr().String()+"/"))
	server := &http.Server{Handler: receiver, ReadHeaderTimeout: time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve on %s: %w", addr, err)
	}
	return nil
}

func printArrival(out output.Printer, a listen.Arrival, allHeaders bool) {
	out.Linef("%s  %s  %s  answered %d", output.Dim(a.Time.Format(time.TimeOnly)), output.Bold(a.Method+" "+a.URI),
		a.Profile, a.Status)
	for _, name := range slices.Sorted(maps.Keys(a.Header)) {
		lower := strings.ToLower(name)
		if allHeaders || lower == "webhook-id" || lower == "svix-id" || strings.HasPrefix(lower, "crossref-") {
			out.Linef("  %s %s", output.Dim(lower+":"), strings.Join(a.Header[name], ", "))
		}
	}
	out.Quote("  ", a.Body)
	for _, check := range a.Passed {
		out.Linef("  %s %s", output.Green("✓"), check)
	}
	for _, check := range a.Unchecked {
		out.Linef("  %s %s", output.Yellow("?"), check)
	}
	for _, check := range a.Failed {
		out.Linef("  %s %s", output.Red("✗"), check)
	}
	out.Linef("")
}

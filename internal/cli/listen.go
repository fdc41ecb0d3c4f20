package cli

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/cli/listen"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func listenCommand() *cobra.Command {
	cmd := command("listen", "Run a local receiver that prints and checks what arrives",
		"ringback listen --secret @secret.txt",
		"ringback listen --fail 2 --status 503 --delay 3s")
	cmd.Long = cmd.Short + ".\n\nRingback delivers to this machine only if it was started with --allow-net 127.0.0.0/8."
	var config listen.Config
	flags := cmd.Flags()
	flags.SortFlags = false
	addr := flags.String("addr", "127.0.0.1:7400", "where to listen")
	f := newForm(cmd)
	f.text("profile", "profile", "the profile to check against; by default each request's own headers tell")
	f.choices("profile", pb.Profile(0))
	f.secret("secret", "secret", "verify signatures with this whsec_ secret or whpk_ key")
	f.secret("bearer", "auth.bearer", "require this bearer `token`")
	flags.IntVar(&config.Status, "status", 0, "answer with this HTTP `code`: always, or as often as --fail says")
	flags.IntVar(&config.Fail, "fail", 0, "fail this `number` of requests first, with --status or else 500")
	delay := flags.String("delay", "0s", "wait for this `duration` before each answer")
	headers := flags.Bool("headers", false, "print every header")
	asJSON := flags.Bool("json", false, "print JSON, for scripts")

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		expected := &pb.Endpoint{}
		if err := f.fill(expected); err != nil {
			return err
		}
		config.Profile, config.Key, config.Bearer = expected.GetProfile(), expected.GetSecret(), expected.GetAuth().GetBearer()
		if config.Delay, err = lenient.Duration(*delay); err != nil {
			return usagef("--delay: %w", err)
		}
		out := newPrinter(cmd.OutOrStdout())
		config.Report = func(arrival listen.Arrival) {
			if *asJSON {
				_ = out.json(arrival) // The receiver goes on answering without its reader.
			} else {
				printArrival(out, arrival, *headers)
			}
		}
		receiver, err := listen.New(config)
		if err != nil {
			return usageError{err}
		}
		return serveReceiver(cmd.Context(), *addr, receiver, newPrinter(cmd.ErrOrStderr()))
	}
	return cmd
}

func serveReceiver(ctx context.Context, addr string, receiver http.Handler, notes printer) error {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return advisedError{err, "Choose another address with --addr."}
	}
	notes.say("Listening on %s. Ctrl-C stops.", bold("http://"+listener.Addr().String()+"/"))
	server := &http.Server{Handler: receiver, ReadHeaderTimeout: time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func printArrival(out printer, a listen.Arrival, allHeaders bool) {
	out.say("%s  %s  %s  answered %d", dim(a.Time.Format(time.TimeOnly)), bold(a.Method+" "+a.URI), a.Profile, a.Status)
	for _, name := range slices.Sorted(maps.Keys(a.Header)) {
		if lower := strings.ToLower(name); allHeaders || lower == "webhook-id" || strings.HasPrefix(lower, "crossref-") {
			out.say("  %s %s", dim(lower+":"), strings.Join(a.Header[name], ", "))
		}
	}
	out.quote("  ", a.Body)
	for _, check := range a.Passed {
		out.say("  %s %s", green("✓"), check)
	}
	for _, check := range a.Unchecked {
		out.say("  %s %s", yellow("?"), check)
	}
	for _, check := range a.Failed {
		out.say("  %s %s", red("✗"), check)
	}
	out.say("")
}

package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// The exit codes, which scripts rely on.
const (
	exitOK          = 0
	exitFailed      = 1
	exitUsage       = 2
	exitRefused     = 3
	exitNotFound    = 4
	exitDenied      = 5
	exitUnavailable = 6
	exitInterrupted = 130
)

// A usageError is a command line that makes no sense.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// An advisedError knows better than its status code what to do next.
type advisedError struct {
	error
	advice string
}

func (e advisedError) Unwrap() error { return e.error }

// refused is input that was turned down here, as the server would have.
func refused(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// report tells the user what went wrong and what to do next, and returns the exit code.
func report(cmd *cobra.Command, err error) int {
	code, advice := judge(cmd, err)
	if advised, ok := errors.AsType[advisedError](err); ok {
		advice = advised.advice
	}
	out := newPrinter(cmd.ErrOrStderr())
	out.say("%s %s", red("ringback:"), block(strings.TrimSpace(plainly(err))))
	if advice != "" {
		out.say("%s", advice)
	}
	return code
}

func judge(cmd *cobra.Command, err error) (code int, advice string) {
	help := "See `" + cmd.CommandPath() + " --help`."
	if _, ok := errors.AsType[usageError](err); ok || !cmd.Runnable() {
		return exitUsage, help
	}
	if errors.Is(err, context.Canceled) {
		return exitInterrupted, ""
	}
	switch status.Code(err) {
	case codes.InvalidArgument, codes.AlreadyExists, codes.FailedPrecondition:
		return exitRefused, help
	case codes.NotFound:
		return exitNotFound, "Check the id and --tenant. `" + listing(cmd, status.Convert(err).Message()) + "` shows what there is."
	case codes.Unauthenticated:
		return exitDenied, "Set RINGBACK_KEY to a tenant's key (ID:SECRET if its secret was chosen), or RINGBACK_ADMIN_KEY to the admin key."
	case codes.PermissionDenied:
		return exitDenied, "Use a key of this tenant with the scope that is needed, or the admin key."
	case codes.ResourceExhausted, codes.DeadlineExceeded:
		return exitUnavailable, "Try again later. `ringback status` shows the backlog."
	case codes.Unavailable:
		return exitUnavailable, whenAway(err.Error())
	case codes.Canceled:
		return exitInterrupted, ""
	default:
		return exitFailed, ""
	}
}

// whenAway is the advice for an UNAVAILABLE, which is one code for very different troubles.
func whenAway(message string) string {
	says := func(parts ...string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(message, part) })
	}
	switch {
	case says("the history"):
		return "Try again shortly. `ringback status` says what is wrong."
	case says("preface", "handshake", "tls: ", "write tcp"):
		return "Check that this is the gRPC port. If it has TLS, give --grpc-tls or --grpc-ca-file, and any client certificate that it needs."
	default:
		return "Is Ringback running? Start it with `ringback up`, or say where it is with --data-dir or --grpc-addr."
	}
}

// listing is the command that lists the sort of thing that a refusal says is missing.
func listing(cmd *cobra.Command, refusal string) string {
	switch {
	case strings.Contains(refusal, `tenant "`):
		return "ringback tenants list"
	case strings.Contains(refusal, `endpoint "`):
		return "ringback endpoints list"
	}
	if list, _, err := cmd.Parent().Find([]string{"list"}); err == nil && list.Name() == "list" {
		return list.CommandPath()
	}
	return "ringback deliveries list"
}

// plainly is an error's text without gRPC's "rpc error: code = … desc =".
func plainly(err error) string {
	type statusError interface {
		error
		GRPCStatus() *status.Status
	}
	if remote, ok := errors.AsType[statusError](err); ok {
		return strings.Replace(err.Error(), remote.Error(), remote.GRPCStatus().Message(), 1)
	}
	return err.Error()
}

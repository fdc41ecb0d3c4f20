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

	"github.com/ringback-dev/ringback/internal/cli/output"
)

// Exit codes. Scripts depend on these values.
const (
	exitOK          = 0
	exitFailed      = 1
	exitUsage       = 2
	exitRejected    = 3
	exitNotFound    = 4
	exitDenied      = 5
	exitUnavailable = 6
	exitInterrupted = 130
)

// usageError marks an error in the command's arguments or flags.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func isUsageError(err error) bool {
	_, ok := errors.AsType[usageError](err)
	return ok
}

// advisedError is an error with its own advice for the user, which replaces the default advice for its status code.
type advisedError struct {
	error
	advice string
}

func (e advisedError) Unwrap() error { return e.error }

// invalidInputf returns an InvalidArgument error for input that the CLI rejects itself, so that the exit code is the
// same as if the server had rejected it.
func invalidInputf(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// report tells the user what went wrong and what to do next, and returns the exit code.
func report(cmd *cobra.Command, err error) int {
	code, advice := classifyError(cmd, err)
	if advised, ok := errors.AsType[advisedError](err); ok {
		advice = advised.advice
	}
	out := output.NewPrinter(cmd.ErrOrStderr())
	out.Linef("%s %s", output.Red("ringback:"), output.Block(strings.TrimSpace(errorMessage(err))))
	if advice != "" {
		out.Linef("%s", advice)
	}
	return code
}

// classifyError returns the exit code and the default advice for err.
func classifyError(cmd *cobra.Command, err error) (code int, advice string) {
	help := "See `" + cmd.CommandPath() + " --help`."
	if isUsageError(err) || !cmd.Runnable() {
		return exitUsage, help
	}
	if errors.Is(err, context.Canceled) {
		return exitInterrupted, ""
	}
	switch status.Code(err) {
	case codes.InvalidArgument, codes.AlreadyExists, codes.FailedPrecondition:
		return exitRejected, help
	case codes.NotFound:
		list := listCommandFor(cmd, status.Convert(err).Message())
		return exitNotFound, "Check the id and --tenant. `" + list + "` shows what there is."
	case codes.Unauthenticated:
		return exitDenied, "Set RINGBACK_KEY to a tenant's key (ID:SECRET if its secret was chosen), or " +
			"RINGBACK_ADMIN_KEY to the admin key."
	case codes.PermissionDenied:
		return exitDenied, "Use a key of this tenant with the scope that is needed, or the admin key."
	case codes.ResourceExhausted, codes.DeadlineExceeded:
		return exitUnavailable, "Try again later. `ringback status` shows the backlog."
	case codes.Unavailable:
		return exitUnavailable, unavailableAdvice(err.Error())
	case codes.Canceled:
		return exitInterrupted, ""
	default:
		return exitFailed, ""
	}
}

// unavailableAdvice returns the advice for an Unavailable error. That code has several causes, which only the message
// distinguishes.
func unavailableAdvice(message string) string {
	mentions := func(parts ...string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(message, part) })
	}
	switch {
	case mentions("the history"):
		return "Try again shortly. `ringback status` says what is wrong."
	case mentions("preface", "handshake", "tls: ", "write tcp"):
		return "Check that this is the gRPC port. " +
			"If it has TLS, give --grpc-tls or --grpc-ca-file, and any client certificate that it needs."
	default:
		return "Is Ringback running? Start it with `ringback up`, or say where it is with --data-dir or --grpc-addr."
	}
}

// listCommandFor returns the command that lists the kind of resource that a NotFound message is about.
func listCommandFor(cmd *cobra.Command, message string) string {
	switch {
	case strings.Contains(message, `tenant "`):
		return "ringback tenants list"
	case strings.Contains(message, `endpoint "`):
		return "ringback endpoints list"
	}
	if list, _, err := cmd.Parent().Find([]string{"list"}); err == nil && list.Name() == "list" {
		return list.CommandPath()
	}
	return "ringback deliveries list"
}

// errorMessage returns the text of err without gRPC's "rpc error: code = … desc =" prefix.
func errorMessage(err error) string {
	type statusError interface {
		error
		GRPCStatus() *status.Status
	}
	if statusErr, ok := errors.AsType[statusError](err); ok {
		return strings.Replace(err.Error(), statusErr.Error(), statusErr.GRPCStatus().Message(), 1)
	}
	return err.Error()
}

package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
)

// The exit codes, which scripts rely on.
const (
	exitOK     = 0
	exitFailed = 1
	exitUsage  = 2
)

// A usageError is a command line that makes no sense.
type usageError struct{ error }

// report tells the user what went wrong and what to do next, and returns the exit code.
func report(cmd *cobra.Command, err error) int {
	fmt.Fprintln(cmd.ErrOrStderr(), "ringback:", err)
	if _, ok := errors.AsType[usageError](err); ok {
		fmt.Fprintf(cmd.ErrOrStderr(), "See `%s --help`.\n", cmd.CommandPath())
		return exitUsage
	}
	return exitFailed
}

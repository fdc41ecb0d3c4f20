// Package cli implements the `ringback` command, which cmd/ringback runs.
//
// There are two kinds of subcommand. Server commands, such as `up` and `dispatcher`, read their settings and call
// package app (serve.go). Client commands, such as `publish` and `endpoints`, call a running Ringback over gRPC.
//
// A client command is built from three parts: command declares its usage and examples, fieldFlags binds its flags to
// the fields of a request, and clientCommand connects and runs its action. Actions print through package output, and
// exit.go turns their errors into advice and exit codes.
package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/app/version"
)

// The ids of the command groups in the help text.
const (
	groupServe   = "serve"
	groupDeliver = "deliver"
	groupManage  = "manage"
)

// Main runs the command given by the process's arguments and returns the exit code. The first SIGINT or SIGTERM cancels
// the command's context, and a second one terminates the process.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)

	cmd, err := newRoot().ExecuteContextC(ctx)
	if err == nil {
		return exitOK
	}
	if advice := suggestSubcommands(cmd, os.Args[1:]); !cmd.HasParent() && advice != "" {
		err = advisedError{err, advice}
	}
	return report(cmd, err)
}

func newRoot() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:           "ringback",
		Short:         "Ringback delivers webhooks, retries those that fail, and records every attempt.",
		Example:       "  ringback up --demo\n  ringback deliveries list --since 1h",
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(flagError)
	root.AddGroup(
		&cobra.Group{ID: groupServe, Title: "Run Ringback:"},
		&cobra.Group{ID: groupDeliver, Title: "Publish and follow:"},
		&cobra.Group{ID: groupManage, Title: "Set up:"},
	)
	addGroup(root, groupServe, serveCommands()...)
	addGroup(root, groupServe, backupCommand(), restoreCommand())
	addGroup(root, groupDeliver, publishCommand(), deliveriesCommand(), eventsCommand(), tailCommand(), statusCommand(),
		statsCommand(), listenCommand())
	addGroup(root, groupManage, tenantsCommand(), keysCommand(), endpointsCommand(), eventTypesCommand(),
		applyCommand(), changesCommand(), consoleLinkCommand())
	root.AddCommand(versionCommand())
	addSynonyms(root)
	addCompletion(root)
	return root
}

func addGroup(root *cobra.Command, group string, commands ...*cobra.Command) {
	for _, cmd := range commands {
		cmd.GroupID = group
	}
	root.AddCommand(commands...)
}

func versionCommand() *cobra.Command {
	cmd := command("version", "Print this binary's version", "ringback version")
	cmd.Run = func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "ringback", version.String()) }
	return cmd
}

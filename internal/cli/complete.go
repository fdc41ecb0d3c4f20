package cli

import (
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/paging"
)

// addCompletion adds cobra's `completion` now, not when it is run, so that it can be given examples.
func addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd("completion")
	completion, _, _ := root.Find([]string{"completion"})
	completion.Short, completion.Example = "Print the script that completes commands, flags and ids in a shell", "  source <(ringback completion bash)"
	for _, shell := range completion.Commands() {
		shell.Example = "  ringback completion " + shell.Name() + " > ringback." + shell.Name()
	}
}

// completeIDs lets the shell complete tenants and endpoints, by asking Ringback.
func completeIDs(cmd *cobra.Command, connected func(*cobra.Command, []string, action) error) {
	ask := func(list func(context.Context, *client) []string) cobra.CompletionFunc {
		return func(cmd *cobra.Command, _ []string, _ string) (ids []string, _ cobra.ShellCompDirective) {
			_ = connected(cmd, nil, func(ctx context.Context, c *client, _ []string) error { // A shell has no place for an error.
				ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
				defer cancel()
				ids = list(ctx, c)
				return nil
			})
			return ids, cobra.ShellCompDirectiveNoFileComp
		}
	}
	tenants := ask(func(ctx context.Context, c *client) []string { return someIDs(c.tenants(ctx)) })
	endpoints := ask(func(ctx context.Context, c *client) []string {
		scope, _ := c.scope(ctx)
		return someIDs(c.endpoints(ctx, scope, false))
	})

	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("tenant", tenants))
	if cmd.Flag("endpoint") != nil {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc("endpoint", endpoints))
	}
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		switch existing := len(args) == 0 && cmd.Name() != "create"; {
		case existing && strings.Contains(cmd.Use, "ENDPOINT"):
			return endpoints(cmd, args, typed)
		case existing && strings.Contains(cmd.Use, "TENANT"):
			return tenants(cmd, args, typed)
		default:
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
	}
}

// someIDs are those of the first page that a terminal can show as they are.
func someIDs[M interface{ GetId() string }](things iter.Seq2[M, error]) []string {
	all, _ := paging.Collect(paging.First(pageSize, things))
	return slices.DeleteFunc(idsOf(all), func(id string) bool { return id != neutralise(id, "") })
}

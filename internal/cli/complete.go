package cli

import (
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
)

// addCompletion adds cobra's `completion` command. Cobra would add it only on execution, which is too late to give it
// examples.
func addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd("completion")
	completion, _, _ := root.Find([]string{"completion"})
	completion.Short = "Print the script that completes commands, flags and ids in a shell"
	completion.Example = "  source <(ringback completion bash)"
	for _, shell := range completion.Commands() {
		shell.Example = "  ringback completion " + shell.Name() + " > ringback." + shell.Name()
	}
}

// completeIDs sets up shell completion of tenant and endpoint ids, which it fetches from Ringback.
func completeIDs(cmd *cobra.Command, connected func(*cobra.Command, []string, action) error) {
	ask := func(list func(context.Context, *client) []string) cobra.CompletionFunc {
		return func(cmd *cobra.Command, _ []string, _ string) (ids []string, _ cobra.ShellCompDirective) {
			// Errors are ignored, because shell completion cannot show them.
			_ = connected(cmd, nil, func(ctx context.Context, c *client, _ []string) error {
				ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
				defer cancel()
				ids = list(ctx, c)
				return nil
			})
			return ids, cobra.ShellCompDirectiveNoFileComp
		}
	}
	tenants := ask(func(ctx context.Context, c *client) []string { return completionIDs(c.tenants(ctx)) })
	endpoints := ask(func(ctx context.Context, c *client) []string {
		scope, _ := c.scope(ctx)
		return completionIDs(c.endpoints(ctx, scope, false))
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

// completionIDs returns the ids of the first page of items, except those that contain control characters.
func completionIDs[M interface{ GetId() string }](items iter.Seq2[M, error]) []string {
	all, _ := paging.Collect(paging.First(pageSize, items))
	return slices.DeleteFunc(idsOf(all), func(id string) bool { return id != output.Escape(id, "") })
}

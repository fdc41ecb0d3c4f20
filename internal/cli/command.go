package cli

import (
	"strings"

	"github.com/spf13/cobra"
)

// command returns a command that accepts the arguments shown in its usage line, such as "show EVENT", "create [URL]" or
// "retry DELIVERY...". An argument in brackets is optional, and one with dots can be repeated.
func command(use, short string, examples ...string) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short, Example: "  " + strings.Join(examples, "\n  "),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	wanted := strings.Fields(use)[1:]
	cmd.Args = func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) < len(wanted) && !strings.HasPrefix(wanted[len(args)], "["):
			return usagef("%s is missing, as in: %s", strings.TrimSuffix(wanted[len(args)], "..."), examples[0])
		case len(args) > len(wanted) && !strings.Contains(use, "..."):
			return usagef("%q is one argument too many: the usage is `%s`", args[len(wanted)], cmd.UseLine())
		default:
			return nil
		}
	}
	switch cmd.Name() {
	case "list":
		cmd.Aliases = []string{"ls"}
		addCSVFlag(cmd)
	case "show":
		cmd.Aliases = []string{"get"}
	case "delete":
		cmd.Aliases = []string{"rm"}
	}
	return cmd
}

// addCSVFlag adds --csv to a command that prints a list. Every command named "list" has it already.
func addCSVFlag(cmd *cobra.Command) { cmd.Flags().Bool("csv", false, "print CSV, for spreadsheets") }

// parentCommand returns a command, such as "endpoints", that only groups subcommands. It needs at least two.
func parentCommand(name, short string, subcommands ...*cobra.Command) *cobra.Command {
	firstExample := func(cmd *cobra.Command) string { return strings.SplitN(cmd.Example, "\n", 2)[0] }
	cmd := &cobra.Command{
		Use:     name,
		Short:   short,
		Example: firstExample(subcommands[0]) + "\n" + firstExample(subcommands[1]),
		// Ignore unknown flags, so that a mistyped subcommand is reported instead of its flags.
		FParseErrWhitelist:         cobra.FParseErrWhitelist{UnknownFlags: true},
		SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			var names []string
			for _, sub := range subcommands {
				if isCalled(sub, args[0]) {
					return usagef("%s has no command %q: did you mean %s?", name, args[0], sub.Name())
				}
				names = append(names, sub.Name())
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return usagef("%s has no command %q: did you mean %s?", name, args[0], near[0])
			}
			return usagef("%s has no command %q: use one of %s", name, args[0], strings.Join(names, ", "))
		},
	}
	cmd.AddCommand(subcommands...)
	return cmd
}

package cli

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"
)

func everyCommand(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, child := range cmd.Commands() {
		all = append(all, everyCommand(child)...)
	}
	return all
}

// argumentsOf returns the arguments that a shell would pass to ringback for an example command line.
func argumentsOf(example string) []string {
	_, line, _ := strings.Cut(example, "ringback ")
	var args []string
	for _, word := range regexp.MustCompile(`'[^']*'|"[^"]*"|[^\s)]+`).FindAllString(line, -1) {
		if slices.Contains([]string{"<", ">", "|", "&", "#"}, word) {
			break
		}
		args = append(args, strings.Trim(word, `'"`))
	}
	return args
}

func TestEveryHelpTextHasExamplesThatParse(t *testing.T) {
	for _, cmd := range everyCommand(newRoot()) {
		require.Contains(t, cmd.Example, cmd.CommandPath())
		for example := range strings.Lines(cmd.Example) {
			found, args, err := newRoot().Find(argumentsOf(example))
			require.NoError(t, err, example)
			require.NoError(t, found.ParseFlags(args), example)
			require.NoError(t, found.ValidateArgs(found.Flags().Args()), example)
			require.False(t, found.HasSubCommands(), "%s names no verb", example)
		}
	}
}

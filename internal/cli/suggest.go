package cli

import (
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// synonyms returns the words that users try in place of the command or flag with the given name. They are suggested
// rather than accepted, so that they stay free for later use.
func synonyms(name string) []string {
	return strings.Fields(map[string]string{
		"up":            "serve server start run dev daemon",
		"publish":       "send emit trigger post push",
		"deliveries":    "attempts history",
		"events":        "messages",
		"tail":          "logs log watch follow",
		"status":        "health info doctor ps",
		"stats":         "metrics statistics",
		"listen":        "receive receiver",
		"tenants":       "customers apps applications accounts",
		"keys":          "tokens api-keys apikeys",
		"endpoints":     "webhooks webhook hooks subscriptions destinations",
		"event-types":   "types catalogue catalog schemas",
		"apply":         "sync import",
		"console-link":  "console portal dashboard ui login",
		"create":        "add new make register",
		"list":          "search find all",
		"show":          "describe inspect view info",
		"update":        "edit set change modify patch",
		"delete":        "remove del destroy revoke",
		"pause":         "disable stop suspend",
		"resume":        "enable start unpause activate",
		"test":          "ping",
		"retry":         "resend redeliver",
		"cancel":        "delete rm stop abort",
		"erase":         "delete rm remove purge",
		"payload":       "body",
		"rotate-secret": "roll",

		"--since":       "from after start",
		"--until":       "to before end",
		"--state":       "status",
		"--yes":         "force confirm",
		"--json":        "output format",
		"--grpc-addr":   "addr address server host port",
		"--key-file":    "key api-key token",
		"--bearer":      "token",
		"--event-types": "events types type",
		"--deliver-at":  "delay at",
		"--addr":        "port",
	}[name])
}

// addSynonyms makes the commands under parent accept the singular of a plural name, and suggest themselves for their
// synonyms.
func addSynonyms(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		cmd.SuggestFor = synonyms(cmd.Name())
		switch name := cmd.Name(); name {
		case "deliveries":
			cmd.Aliases = append(cmd.Aliases, "delivery")
		case "events", "tenants", "keys", "endpoints", "event-types":
			cmd.Aliases = append(cmd.Aliases, strings.TrimSuffix(name, "s"))
		}
		addSynonyms(cmd)
	}
}

// suggestSubcommands returns advice for a verb that was given without its group, as in `ringback retry`, or before it,
// as in `ringback list endpoints`. It returns "" if args does not begin with a verb.
func suggestSubcommands(root *cobra.Command, args []string) string {
	var paths []string
	for _, group := range root.Commands() {
		for _, verb := range group.Commands() {
			if len(args) == 0 || !isCalled(verb, args[0]) {
				continue
			}
			path := "`" + verb.CommandPath() + "`"
			if len(args) > 1 && isCalled(group, args[1]) {
				return "Try " + path + "."
			}
			paths = append(paths, path)
		}
	}
	// Without a group, a word such as "start" more likely means a top-level command, which Cobra suggests itself.
	meansCommand := func(cmd *cobra.Command) bool { return isCalled(cmd, args[0]) }
	if len(paths) == 0 || slices.ContainsFunc(root.Commands(), meansCommand) {
		return ""
	}
	return "Try " + strings.Join(paths, " or ") + "."
}

func isCalled(cmd *cobra.Command, word string) bool {
	return cmd.Name() == word || cmd.HasAlias(word) || slices.Contains(cmd.SuggestFor, word)
}

// flagError turns an error from parsing flags into a usage error. For an unknown flag it suggests similar ones.
func flagError(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok || unknown.GetSpecifiedShortnames() != "" {
		return usageError{err}
	}
	// Cobra finds similar names only among commands, so each flag is presented to it as one.
	flags := &cobra.Command{SuggestionsMinimumDistance: 2}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		flags.AddCommand(&cobra.Command{Use: flag.Name, SuggestFor: synonyms("--" + flag.Name), Run: cmd.HelpFunc()})
	})
	if near := slices.Compact(flags.SuggestionsFor(unknown.GetSpecifiedName())); len(near) > 0 {
		return usagef("%w: did you mean --%s?", err, strings.Join(near, " or --"))
	}
	return usageError{err}
}

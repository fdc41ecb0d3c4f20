package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/manifest"
)

func applyCommand() *cobra.Command {
	cmd := command("apply", "Make tenants, keys, endpoints and event types match a YAML file",
		"ringback apply -f ringback.yaml --dry-run", "ringback apply -f ringback.yaml --prune")
	file := cmd.Flags().StringP("file", "f", "", "the YAML `file`, or - for standard input")
	dryRun := cmd.Flags().Bool("dry-run", false, "show what would change, and change nothing")
	var options manifest.Options
	cmd.Flags().BoolVar(&options.Prune, "prune", false, "delete the keys, endpoints and event types that the file's lists leave out, and replace keys that differ")
	cmd.Flags().BoolVar(&options.PruneTenants, "prune-tenants", false, "erase the tenants that the file leaves out, with all their history")
	return remote(cmd, func(ctx context.Context, c *client, _ []string) error {
		if *file == "" {
			return usagef("give the file with -f")
		}
		text, err := c.readText(*file)
		if err != nil {
			return err
		}
		wanted, err := manifest.Parse(text)
		if err != nil {
			return refused("%s: %v", fileName(*file), err)
		}
		options.SignIn = c.signIn
		steps, err := manifest.Plan(ctx, c.admin, wanted, options)
		if err != nil {
			return err
		}
		return c.apply(ctx, steps, *dryRun)
	})
}

// apply reports each step as it is taken, so that a generated secret is shown even if a later step fails.
func (c *client) apply(ctx context.Context, steps []*manifest.Step, dryRun bool) error {
	count := map[manifest.Action]int{}
	for _, step := range steps {
		if !dryRun {
			if err := step.Take(ctx); err != nil {
				return advisedError{fmt.Errorf("%s: %w", step, err), "The steps before this one were taken. Mend the cause, and apply the file again."}
			}
		}
		count[step.Action]++
		if !c.json {
			c.printStep(step, dryRun)
		} else if err := c.out.json(step); err != nil {
			return err
		}
	}
	if c.json {
		return nil
	}
	changes := count[manifest.Create] + count[manifest.Update] + count[manifest.Replace] + count[manifest.Delete]
	if dryRun {
		c.out.say("Dry run: %s to make, %d unchanged.", describe.Count(changes, "change"), count[manifest.Keep])
	} else {
		c.out.say("Made %s, %d unchanged.", describe.Count(changes, "change"), count[manifest.Keep])
	}
	return nil
}

func (c *client) printStep(step *manifest.Step, dryRun bool) {
	switch step.Action {
	case manifest.Create:
		c.out.say("%s %s", green("+ create "), step)
	case manifest.Update:
		c.out.say("%s %s: %s", yellow("~ update "), step, strings.Join(step.Fields, ", "))
	case manifest.Replace:
		c.out.say("%s %s: %s", red("± replace"), step, strings.Join(step.Fields, ", "))
	case manifest.Delete:
		c.out.say("%s %s", red("- delete "), step)
	case manifest.Keep:
		if dryRun && step.Masked {
			c.out.say("%s %s: its credentials cannot be read back, and are set if they differ", dim("? check  "), step)
		}
	}
	if step.Secret != "" {
		c.out.say("          secret, shown only now: %s", step.Secret)
	}
}

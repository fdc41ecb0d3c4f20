package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/manifest"
	"github.com/ringback-dev/ringback/internal/cli/output"
)

func applyCommand() *cobra.Command {
	cmd := command("apply", "Make tenants, keys, endpoints and event types match a YAML file",
		"ringback apply -f ringback.yaml --dry-run", "ringback apply -f ringback.yaml --prune")
	file := cmd.Flags().StringP("file", "f", "", "the YAML `file`, or - for standard input")
	dryRun := cmd.Flags().Bool("dry-run", false, "show what would change, and change nothing")
	var options manifest.Options
	cmd.Flags().BoolVar(&options.Prune, "prune", false,
		"delete the keys, endpoints and event types that the file's lists leave out, and replace keys that differ")
	cmd.Flags().BoolVar(&options.PruneTenants, "prune-tenants", false,
		"erase the tenants that the file leaves out, with all their history")
	yes := addYesFlag(cmd)
	return clientCommand(cmd, func(ctx context.Context, c *client, _ []string) error {
		if *file == "" {
			return usagef("give the file with -f")
		}
		text, err := c.readText(*file)
		if err != nil {
			return err
		}
		wanted, err := manifest.Parse(text)
		if err != nil {
			return invalidInputf("%s: %v", fileName(*file), err)
		}
		options.SignIn = c.signIn
		steps, err := manifest.Plan(ctx, c.admin, wanted, options)
		if err != nil {
			return err
		}
		if !*yes && !*dryRun {
			if err := c.confirmDeletions(ctx, deletionsOf(steps)...); err != nil {
				return err
			}
		}
		return c.apply(ctx, steps, *dryRun)
	})
}

// deletionsOf returns the endpoints and tenants that the steps delete.
func deletionsOf(steps []*manifest.Step) (deletions []deletion) {
	for _, step := range steps {
		switch {
		case step.Action != manifest.Delete:
		case step.Kind == "endpoint":
			deletions = append(deletions, deletion{step.Tenant, step.ID})
		case step.Kind == "tenant":
			deletions = append(deletions, deletion{tenant: step.ID})
		}
	}
	return deletions
}

// apply runs the steps and prints each one as it completes, so that a generated secret is shown even if a later step
// fails.
func (c *client) apply(ctx context.Context, steps []*manifest.Step, dryRun bool) error {
	count := map[manifest.Action]int{}
	for _, step := range steps {
		if !dryRun {
			if err := step.Run(ctx); err != nil {
				return advisedError{
					fmt.Errorf("%s: %w", step, err),
					"The steps before this one were taken. Fix the cause, and apply the file again.",
				}
			}
		}
		count[step.Action]++
		if !c.json {
			c.printStep(step, dryRun)
		} else if err := c.out.JSON(step); err != nil {
			return err
		}
	}
	if c.json {
		return nil
	}
	changes := count[manifest.Create] + count[manifest.Update] + count[manifest.Replace] + count[manifest.Delete]
	if dryRun {
		c.out.Linef("Dry run: %s to make, %d unchanged.", describe.Count(changes, "change"), count[manifest.Keep])
	} else {
		c.out.Linef("Made %s, %d unchanged.", describe.Count(changes, "change"), count[manifest.Keep])
	}
	return nil
}

func (c *client) printStep(step *manifest.Step, dryRun bool) {
	switch step.Action {
	case manifest.Create:
		c.out.Linef("%s %s", output.Green("+ create "), step)
	case manifest.Update:
		c.out.Linef("%s %s: %s", output.Yellow("~ update "), step, strings.Join(step.Fields, ", "))
	case manifest.Replace:
		c.out.Linef("%s %s: %s", output.Red("± replace"), step, strings.Join(step.Fields, ", "))
	case manifest.Delete:
		c.out.Linef("%s %s", output.Red("- delete "), step)
	case manifest.Keep:
		if dryRun && step.Masked {
			c.out.Linef("%s %s: its credentials cannot be read back, and are set if they differ", output.Dim("? check  "), step)
		}
	}
	for _, warning := range step.Warnings {
		c.out.Linef("%s %s: %s", output.Yellow("! warning"), step, warning)
	}
	if step.Secret != "" {
		c.out.Linef("          secret, shown only now: %s", step.Secret)
	}
}

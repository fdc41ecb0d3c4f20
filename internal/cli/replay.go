package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func replayDeliveries() *cobra.Command {
	cmd := command("replay ENDPOINT", "Send an endpoint's failures again, as new deliveries",
		"ringback deliveries replay billing --since 24h",
		"ringback deliveries replay billing --since 2026-03-03 --state delivered")
	f := newFieldFlags(cmd)
	addDeliveryFilters(f, "those in these states; shelved and expired by default")
	noWait := cmd.Flags().Bool("no-wait", false, "do not wait for the replay")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		request := &pb.ReplayDeliveriesRequest{TenantId: tenant, Id: args[0]}
		replaceFailedState(cmd, "shelved", "expired")
		if err := f.fill(request); err != nil {
			return err
		}
		replay, err := c.ingest.ReplayDeliveries(ctx, request)
		if err != nil {
			return err
		}
		if *noWait {
			return c.printResult(replay, "Began replay %s.", output.Bold(replay.GetId()))
		}
		replay, err = c.followReplay(ctx, replay)
		if err != nil {
			return advisedError{err, "The replay goes on without this command. `ringback tail` shows its attempts."}
		}
		switch {
		case replay.GetTotal() == 0:
			return c.printResult(replay,
				"There was nothing to replay. `ringback deliveries recover` also sends pending deliveries.")
		case replay.GetSkipped() > 0:
			return c.printResult(replay,
				"Replayed %s. Skipped %d whose event has arrived since, was replayed already, or has no payload any more.",
				describe.Count(replay.GetReplayed(), "delivery"), replay.GetSkipped())
		default:
			return c.printResult(replay, "Replayed %s. `ringback tail` shows the attempts.",
				describe.Count(replay.GetReplayed(), "delivery"))
		}
	}))
}

func (c *client) followReplay(ctx context.Context, replay *pb.Replay) (_ *pb.Replay, err error) {
	const whole = 100
	bar := c.errOut.ProgressBar("Replaying", whole)
	defer bar.Finish() //nolint:errcheck // Failing to draw the bar does not fail the command.
	for !replay.GetDone() {
		if err := sleep(ctx, pollInterval); err != nil {
			return nil, err
		}
		replay, err = c.ingest.GetReplay(ctx, &pb.GetReplayRequest{TenantId: replay.GetTenantId(), Id: replay.GetId()})
		if err != nil {
			return nil, err
		}
		if total, past := replay.GetTotal(), replay.GetReplayed()+replay.GetSkipped(); total > 0 {
			bar.Describe(fmt.Sprintf("Replaying %d of %d", past, total))
			_ = bar.Set64(whole * past / total)
		}
	}
	return replay, nil
}

package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func recoverDeliveries() *cobra.Command {
	cmd := command("recover [ENDPOINT...]", "Send everything that has not arrived now, under the same ids",
		"ringback deliveries recover billing --dry-run",
		"ringback deliveries recover billing --since 6h",
		"ringback deliveries recover --tenant -")
	f := newFieldFlags(cmd)
	addDeliveryFilters(f, "those in these states; pending, shelved and expired by default")
	f.toggle("dry-run", "dry_run", "only count the deliveries")
	noWait := cmd.Flags().Bool("no-wait", false, "do not wait until all are queued")
	resume := cmd.Flags().String("follow", "", "start nothing, and show the progress of the recovery with this `id`")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		request := &pb.RecoverDeliveriesRequest{TenantId: tenant, EndpointIds: args}
		replaceFailedState(cmd, "pending", "shelved", "expired")
		if err := f.fill(request); err != nil {
			return err
		}
		var recovery *pb.Recovery
		var err error
		if *resume != "" {
			recovery, err = c.ingest.GetRecovery(ctx, &pb.GetRecoveryRequest{TenantId: tenant, Id: *resume})
		} else {
			recovery, err = c.ingest.RecoverDeliveries(ctx, request)
		}
		switch {
		case err != nil:
			return err
		case recovery.GetId() == "":
			return c.printResult(recovery, "Would recover %s.%s",
				describe.Count(recovery.GetMatched()-recovery.GetSkipped(), "delivery"), skippedNote(recovery))
		case *noWait:
			return c.printResult(recovery, "Began recovery %s. Add --follow %[1]s to see its progress.", recovery.GetId())
		}
		finished, err := c.followRecovery(ctx, recovery)
		if err != nil {
			return advisedError{err, "The recovery continues. Add --follow " + recovery.GetId() + " to see its progress."}
		}
		if finished.GetQueued() == 0 {
			return c.printResult(finished, "There was nothing to recover.%s", skippedNote(finished))
		}
		return c.printResult(finished, "Queued %s.%s%s `ringback tail` shows the attempts.",
			output.Bold(describe.Count(finished.GetQueued(), "delivery")), skippedNote(finished), c.heldNote(ctx, finished))
	}))
}

func skippedNote(recovery *pb.Recovery) string {
	if recovery.GetSkipped() == 0 {
		return ""
	}
	return fmt.Sprintf(" Skipping %d that are scheduled for later, that duplicate another delivery after a replay, "+
		"or whose payload or endpoint no longer exists.", recovery.GetSkipped())
}

// heldNote names the recovery's endpoints that will not be sent to until they are resumed.
func (c *client) heldNote(ctx context.Context, recovery *pb.Recovery) (note string) {
	for _, endpointID := range recovery.GetEndpointIds() {
		endpoint, err := c.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: recovery.GetTenantId(), Id: endpointID})
		if err == nil && endpoint.GetState() != pb.EndpointState_ENDPOINT_STATE_ACTIVE {
			note += fmt.Sprintf(" %s is %s, and holds its deliveries until `ringback endpoints resume %[1]s`.",
				endpointID, describe.Enum(endpoint.GetState()))
		}
	}
	return note
}

func (c *client) followRecovery(ctx context.Context, recovery *pb.Recovery) (_ *pb.Recovery, err error) {
	const whole = 100
	bar := c.errOut.ProgressBar("Recovering", whole)
	defer bar.Finish() //nolint:errcheck // Failing to draw the bar does not fail the command.
	for !recovery.GetDone() {
		if err := sleep(ctx, pollInterval); err != nil {
			return nil, err
		}
		recovery, err = c.ingest.GetRecovery(ctx,
			&pb.GetRecoveryRequest{TenantId: recovery.GetTenantId(), Id: recovery.GetId()})
		if err != nil {
			return nil, err
		}
		if total, past := recovery.GetMatched(), recovery.GetQueued()+recovery.GetSkipped(); total > 0 {
			bar.Describe(fmt.Sprintf("Recovering %d of %d", past, total))
			_ = bar.Set64(whole * past / total)
		}
	}
	return recovery, nil
}

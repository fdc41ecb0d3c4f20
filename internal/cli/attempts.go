package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func listEndpointAttempts() *cobra.Command {
	cmd := command("attempts ENDPOINT", "List an endpoint's attempts, newest first",
		"ringback endpoints attempts billing --failed --since 1h")
	f := newFieldFlags(cmd)
	f.toggle("succeeded", "succeeded", "only those that succeeded")
	failed := cmd.Flags().Bool("failed", false, "only those that failed")
	f.timestamp("since", "from", -1, "started at this `time` or later: 1h, 7d, 2026-03-03 or 2026-03-03T08:05:09Z")
	f.timestamp("until", "until", -1, "started before this `time`")
	limit := addLimitFlag(cmd)
	addCSVFlag(cmd)
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		request := &pb.ListEndpointAttemptsRequest{TenantId: tenant, Id: args[0], PageSize: pageSizeFor(*limit)}
		if err := f.fill(request); err != nil {
			return err
		}
		if *failed {
			if request.GetSucceeded() {
				return usagef("choose one of --succeeded and --failed")
			}
			request.Succeeded = new(false)
		}
		attempts := paging.All(ctx, c.query.ListEndpointAttempts, request, (*pb.ListEndpointAttemptsResponse).GetAttempts)
		return printList(c, paging.First(int(*limit), attempts), output.Layout[*pb.Attempt]{
			Columns: "STARTED,DELIVERY,ATTEMPT,RESPONSE,DURATION",
			Row: func(a *pb.Attempt) output.Row {
				return output.Row{
					output.Plain(describe.Time(a.GetStartedAt().AsTime())), output.Plain(a.GetDeliveryId()),
					output.Plain(fmt.Sprint(a.GetNumber())), outcome(a),
					output.Plain(describe.ApproxDuration(a.GetDuration().AsDuration())),
				}
			},
			Empty: "No attempt matches.",
		})
	}))
}

func showRequest() *cobra.Command {
	cmd := command("request DELIVERY", "Show the request that an attempt would send now, with credentials masked",
		"ringback deliveries request dlv_01JB8ZQ4T5M2X7K9R3W6YV0001")
	return clientCommand(cmd, eachDelivery(func(ctx context.Context, c *client, d *pb.Delivery) error {
		preview, err := c.query.PreviewRequest(ctx, &pb.PreviewRequestRequest{TenantId: d.GetTenantId(), Id: d.GetId()})
		if err != nil {
			return err
		}
		if c.json {
			return c.out.JSON(preview)
		}
		c.out.Linef("%s %s", output.Bold("POST"), preview.GetUrl())
		c.printHeaders("", preview.GetHeaders())
		c.out.Linef("\n%s", output.Block(preview.GetBody()))
		return nil
	}))
}

func (c *client) printHeaders(indent string, headers map[string]string) {
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		c.out.Linef("%s%s %s", indent, output.Dim(name+":"), headers[name])
	}
}

func countAttempts() *cobra.Command {
	cmd := command("counts ENDPOINT", "Count an endpoint's attempts and unsent deliveries",
		"ringback endpoints counts billing --since 7d")
	f := newFieldFlags(cmd)
	f.timestamp("since", "from", -1, "from this `time`: 1h, 7d, 2026-03-03 or 2026-03-03T08:05:09Z")
	f.timestamp("until", "until", -1, "before this `time`")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		request := &pb.GetEndpointCountsRequest{TenantId: tenant, Id: args[0]}
		if err := f.fill(request); err != nil {
			return err
		}
		counts, err := c.query.GetEndpointCounts(ctx, request)
		if err != nil {
			return err
		}
		if c.json {
			return c.out.JSON(counts)
		}
		details := output.NewTable(c.out)
		details.AddField("Succeeded attempts", fmt.Sprint(counts.GetSucceededAttempts()))
		details.AddField("Failed attempts", fmt.Sprint(counts.GetFailedAttempts()))
		details.AddField("Waiting deliveries", fmt.Sprint(counts.GetWaitingDeliveries()))
		details.AddField("Retrying deliveries", fmt.Sprint(counts.GetRetryingDeliveries()))
		details.AddField("Cancelled deliveries", fmt.Sprint(counts.GetCancelledDeliveries()))
		details.Flush()
		return nil
	}))
}

func eraseResponse() *cobra.Command {
	cmd := command("erase-response DELIVERY ATTEMPT", "Erase the response of an attempt, given its number or its id",
		"ringback deliveries erase-response dlv_01JB8ZQ4T5M2X7K9R3W6YV0001 2 --yes")
	yes := cmd.Flags().BoolP("yes", "y", false, "confirm that it is to be erased for good")
	return clientCommand(cmd, inScope(func(ctx context.Context, c *client, scope string, args []string) error {
		if !*yes {
			return usagef("this erases the response's body and headers for good: add --yes to go ahead")
		}
		request := &pb.DeleteResponseRequest{TenantId: scope, Id: args[0], AttemptId: args[1]}
		listing := &pb.ListAttemptsRequest{TenantId: scope, Id: args[0], PageSize: pageSize}
		for attempt, err := range paging.All(ctx, c.query.ListAttempts, listing, (*pb.ListAttemptsResponse).GetAttempts) {
			if err != nil {
				return err
			}
			if fmt.Sprint(attempt.GetNumber()) == args[1] {
				request.AttemptId = attempt.GetId()
			}
		}
		result, err := c.ingest.DeleteResponse(ctx, request)
		if err != nil {
			return err
		}
		return c.printResult(result, "Erased the response of %s.", output.Bold(request.GetAttemptId()))
	}))
}

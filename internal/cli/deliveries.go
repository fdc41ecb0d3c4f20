package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func deliveriesCommand() *cobra.Command {
	return parentCommand("deliveries", "Find out what became of a webhook, and send it again",
		listDeliveries(), showDelivery(), showRequest(), retryDelivery(), cancelDelivery(),
		recoverDeliveries(), replayDeliveries(), eraseResponse())
}

// addDeliveryFilters adds the flags that select deliveries by state and time.
func addDeliveryFilters(f *fieldFlags, stateUsage string) {
	f.list("state", "states", stateUsage)
	f.choices("state", pb.DeliveryState(0))
	f.timestamp("since", "from", -1, "made at this `time` or later: 1h, 7d, 2026-03-03 or 2026-03-03T08:05:09Z")
	f.timestamp("until", "until", -1, "made before this `time`")
}

// replaceFailedState replaces "failed", which is not a state of the API, with the given states in the --state flag. It
// reports whether the flag contained it.
func replaceFailedState(cmd *cobra.Command, with ...string) bool {
	flag := cmd.Flag("state").Value.(pflag.SliceValue)
	others := slices.DeleteFunc(slices.Clone(flag.GetSlice()), func(state string) bool {
		return slices.Contains([]string{"failed", "failing"}, strings.ToLower(strings.TrimSpace(state)))
	})
	if len(others) == len(flag.GetSlice()) {
		return false
	}
	_ = flag.Replace(append(others, with...)) // It cannot fail for strings.
	return true
}

func listDeliveries() *cobra.Command {
	cmd := command("list", "List deliveries, newest first",
		"ringback deliveries list --since 1h --state failed",
		"ringback deliveries list --reference order-1042")
	f := newFieldFlags(cmd)
	addDeliveryFilters(f, "in these states: failed, pending, delivered, shelved, expired, cancelled or coalesced")
	f.toggle("failing", "failing", "with a failed attempt, and not delivered; the same as --state failed")
	f.list("endpoint", "endpoint_ids", "to these endpoints")
	f.text("event", "event_id", "of the event with this `id`")
	f.text("reference", "reference", "of events with this reference")
	f.text("type", "type", "of events of this type")
	limit := addLimitFlag(cmd)
	return clientCommand(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
		request := &pb.ListDeliveriesRequest{TenantId: tenant, PageSize: pageSizeFor(*limit)}
		request.Failing = replaceFailedState(cmd)
		if err := f.fill(request); err != nil {
			return err
		}
		if request.GetFailing() && len(request.GetStates()) > 0 && !cmd.Flags().Changed("failing") {
			return usagef("--state failed cannot be combined with other states: use --failing to narrow them")
		}
		deliveries := paging.All(ctx, c.query.ListDeliveries, request, (*pb.ListDeliveriesResponse).GetDeliveries)
		return printList(c, paging.First(int(*limit), deliveries), output.Layout[*pb.Delivery]{
			Columns: "ID,STATE,TYPE,ENDPOINT,CREATED,TRIES,LAST RESPONSE,REFERENCE",
			Row: func(d *pb.Delivery) output.Row {
				return output.Row{
					output.Plain(d.GetId()), output.State(describe.Enum(d.GetState())),
					output.Plain(markTest(d.GetType(), d.GetTest())), output.Plain(endpointName(d, tenant)),
					output.Ago(d.GetCreatedAt()), output.Plain(fmt.Sprint(d.GetAttemptCount())),
					output.Plain(describe.Outcome(d.GetLastAttempt())), output.Plain(d.GetReference()),
				}
			},
			Empty: "No delivery matches. `ringback events list --unmatched` lists the events that have no delivery.",
		})
	}))
}

// endpointName returns the delivery's endpoint id, prefixed with the tenant if the output covers all tenants.
func endpointName(d *pb.Delivery, scope string) string {
	if scope == allTenants {
		return d.GetTenantId() + "/" + d.GetEndpointId()
	}
	return d.GetEndpointId()
}

func showDelivery() *cobra.Command {
	cmd := command("show DELIVERY", "Show a delivery's attempts, and what happens next",
		"ringback deliveries show dlv_01JB8ZQ4T5M2X7K9R3W6YV0001")
	return clientCommand(cmd, inScope(func(ctx context.Context, c *client, tenant string, args []string) error {
		d, err := c.delivery(ctx, tenant, args[0])
		if err != nil {
			return err
		}
		request := &pb.ListAttemptsRequest{TenantId: d.GetTenantId(), Id: d.GetId(), PageSize: pageSize}
		attempts, err := paging.Collect(paging.All(ctx, c.query.ListAttempts, request,
			(*pb.ListAttemptsResponse).GetAttempts))
		if err != nil {
			return err
		}
		if c.json {
			return c.out.JSON(struct {
				Delivery output.ProtoJSON   `json:"delivery"`
				Attempts []output.ProtoJSON `json:"attempts"`
			}{output.ProtoJSON{Message: d}, output.ProtoJSONList(attempts)})
		}

		details := output.NewTable(c.out)
		details.AddField("Delivery", d.GetId())
		details.Add(output.Row{output.Dim("State"), output.State(describe.Enum(d.GetState()))})
		details.AddField("Event", markTest(d.GetType(), d.GetTest())+" "+d.GetEventId())
		details.AddField("Reference", d.GetReference())
		details.AddField("Replay of", d.GetReplayOf())
		details.AddField("Endpoint", endpointName(d, allTenants))
		details.AddField("Created", output.Timestamp(d.GetCreatedAt()))
		details.Flush()
		for _, attempt := range attempts {
			c.out.Linef("")
			c.printAttempt(attempt)
		}
		c.out.Linef("")
		c.printNext(ctx, d)
		return nil
	}))
}

// delivery returns the delivery with the given id. The history lags slightly, so it waits for one that was just
// created.
func (c *client) delivery(ctx context.Context, tenant, name string) (d *pb.Delivery, err error) {
	err = untilRecorded(ctx, name, func() error {
		d, err = c.query.GetDelivery(ctx, &pb.GetDeliveryRequest{TenantId: tenant, Id: name})
		return err
	})
	if status.Code(err) == codes.NotFound && !strings.HasPrefix(name, string(id.Delivery)) {
		return nil, advisedError{
			err, "A delivery's id begins with dlv_. `ringback deliveries list` finds it by --event or --reference.",
		}
	}
	return d, err
}

func (c *client) printAttempt(a *pb.Attempt) {
	trigger := ""
	if a.GetTrigger() == pb.Trigger_TRIGGER_MANUAL {
		trigger = ", by hand"
	}
	c.out.Linef("%s  %s  %s %s", output.Bold(fmt.Sprintf("%3d", a.GetNumber())),
		describe.Time(a.GetStartedAt().AsTime()), outcome(a),
		output.Dim("("+describe.ApproxDuration(a.GetDuration().AsDuration())+trigger+")"))
	if a.GetUrl() != "" {
		c.out.Linef("     %s", output.Dim("POST "+a.GetUrl()))
	}
	if message := a.GetError().GetMessage(); message != "" {
		c.out.Linef("     %s", message)
	}
	if a.GetResponseErased() {
		c.out.Linef("     %s", output.Dim("The response has been erased."))
	}
	c.printHeaders("     ", a.GetResponseHeaders())
	c.out.Quote("     ", a.GetResponseBody())
}

func outcome(a *pb.Attempt) output.Styled {
	if a.GetSucceeded() {
		return output.Green(describe.Outcome(a))
	}
	return output.Red(describe.Outcome(a))
}

func (c *client) printNext(ctx context.Context, d *pb.Delivery) {
	cause := describe.Cause(d.GetLastAttempt())
	if cause != "" && d.GetState() != pb.DeliveryState_DELIVERY_STATE_DELIVERED {
		c.out.Linef("%s   %s", output.Bold("Why"), cause)
	}
	c.out.Linef("%s  %s", output.Bold("Next"), describe.Next(d, c.endpointOf(ctx, d), time.Now()))
}

// endpointOf returns the delivery's endpoint, or nil if it cannot be read. Callers use it only to add detail to their
// output.
func (c *client) endpointOf(ctx context.Context, d *pb.Delivery) *pb.Endpoint {
	endpoint, _ := c.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: d.GetTenantId(), Id: d.GetEndpointId()})
	return endpoint
}

func retryDelivery() *cobra.Command {
	cmd := command("retry DELIVERY...", "Make one more attempt now, and show its response",
		"ringback deliveries retry dlv_01JB8ZQ4T5M2X7K9R3W6YV0001")
	noWait := cmd.Flags().Bool("no-wait", false, "do not wait for the attempt")
	return clientCommand(cmd, eachDelivery(func(ctx context.Context, c *client, d *pb.Delivery) error {
		retried, err := c.ingest.RetryDelivery(ctx, &pb.RetryDeliveryRequest{TenantId: d.GetTenantId(), Id: d.GetId()})
		if err != nil {
			return err
		}
		if *noWait {
			return c.printResult(retried, "Asked for one more attempt of %s.", output.Bold(d.GetId()))
		}
		return c.awaitAttempt(ctx, d)
	}))
}

func cancelDelivery() *cobra.Command {
	cmd := command("cancel DELIVERY...", "End a pending delivery",
		"ringback deliveries cancel dlv_01JB8ZQ4T5M2X7K9R3W6YV0001")
	return clientCommand(cmd, eachDelivery(func(ctx context.Context, c *client, d *pb.Delivery) error {
		d, err := c.ingest.CancelDelivery(ctx, &pb.CancelDeliveryRequest{TenantId: d.GetTenantId(), Id: d.GetId()})
		if err != nil {
			return err
		}
		return c.printResult(d, "Cancelled %s. A request that is in flight cannot be recalled.", output.Bold(d.GetId()))
	}))
}

// eachDelivery returns an action that calls act for each delivery id in the arguments. It continues after a failure,
// unless Ringback is unavailable or the command is interrupted.
func eachDelivery(act func(context.Context, *client, *pb.Delivery) error) action {
	return inScope(func(ctx context.Context, c *client, tenant string, ids []string) error {
		var failures []error
		for _, name := range ids {
			d, err := c.delivery(ctx, tenant, name)
			if err == nil {
				err = act(ctx, c, d)
			}
			if ctx.Err() != nil || status.Code(err) == codes.Unavailable {
				return err
			}
			if err != nil && len(ids) > 1 {
				c.errOut.Linef("%s: %s", name, errorMessage(err))
			}
			if err != nil {
				failures = append(failures, err)
			}
		}
		switch {
		case len(failures) == 0:
			return nil
		case len(ids) == 1:
			return failures[0]
		default:
			return status.Errorf(status.Code(failures[0]), "%d of %d failed", len(failures), len(ids))
		}
	})
}

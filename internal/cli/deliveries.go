package cli

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func deliveriesCommand() *cobra.Command {
	return family("deliveries", "Find out what became of a webhook, and send it again",
		listDeliveries(), showDelivery(), retryDelivery(), cancelDelivery(), replayDeliveries())
}

// addSpan adds the flags that choose deliveries by state and time.
func addSpan(f *form, stateUsage string) {
	f.list("state", "states", stateUsage)
	f.choices("state", pb.DeliveryState(0))
	f.moment("since", "from", -1, "made at this `time` or later: 1h, 7d, 2026-03-03 or 2026-03-03T08:05:09Z")
	f.moment("until", "until", -1, "made before this `time`")
}

func listDeliveries() *cobra.Command {
	cmd := command("list", "List deliveries, newest first",
		"ringback deliveries list --since 1h --state shelved,expired",
		"ringback deliveries list --reference order-1042")
	f := newForm(cmd)
	addSpan(f, "in these states: pending, delivered, shelved, expired, cancelled or coalesced")
	f.list("endpoint", "endpoint_ids", "to these endpoints")
	f.text("event", "event_id", "of the event with this `id`")
	f.text("reference", "reference", "of events with this reference")
	f.text("type", "type", "of events of this type")
	limit := cmd.Flags().UintP("limit", "n", 0, "list no more than this `number`; all by default")
	return remote(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
		request := &pb.ListDeliveriesRequest{TenantId: tenant, PageSize: pageSize}
		if *limit > 0 {
			request.PageSize = int32(min(*limit, pageSize))
		}
		if err := f.fill(request); err != nil {
			return err
		}
		deliveries := paging.All(ctx, c.query.ListDeliveries, request, (*pb.ListDeliveriesResponse).GetDeliveries)
		return printList(c, paging.First(int(*limit), deliveries), layout[*pb.Delivery]{
			columns: "ID,STATE,TYPE,ENDPOINT,CREATED,TRIES,LAST ANSWER,REFERENCE",
			row: func(d *pb.Delivery) row {
				return row{
					plain(d.GetId()), byState(describe.Enum(d.GetState())), plain(d.GetType()), plain(endpointName(d, tenant)),
					ago(d.GetCreatedAt()), plain(fmt.Sprint(d.GetAttemptCount())), plain(describe.Outcome(d.GetLastAttempt())), plain(d.GetReference()),
				}
			},
			empty: "No delivery matches. An event that no endpoint asked for has none: see `ringback events show`.",
		})
	}))
}

// endpointName has the tenant in front when several are shown together.
func endpointName(d *pb.Delivery, scope string) string {
	if scope == allTenants {
		return d.GetTenantId() + "/" + d.GetEndpointId()
	}
	return d.GetEndpointId()
}

func showDelivery() *cobra.Command {
	cmd := command("show DELIVERY", "Show a delivery's attempts, and what happens next", "ringback deliveries show dlv_01JB8ZQ4T5M2X7K9R3W6YV0001")
	return remote(cmd, inScope(func(ctx context.Context, c *client, tenant string, args []string) error {
		d, err := c.delivery(ctx, tenant, args[0])
		if err != nil {
			return err
		}
		request := &pb.ListAttemptsRequest{TenantId: d.GetTenantId(), Id: d.GetId(), PageSize: pageSize}
		attempts, err := paging.Collect(paging.All(ctx, c.query.ListAttempts, request, (*pb.ListAttemptsResponse).GetAttempts))
		if err != nil {
			return err
		}
		if c.json {
			return c.out.json(struct {
				Delivery apiJSON   `json:"delivery"`
				Attempts []apiJSON `json:"attempts"`
			}{apiJSON{d}, asJSON(attempts)})
		}

		facts := table{out: c.out}
		facts.fact("Delivery", d.GetId())
		facts.add(row{dim("State"), byState(describe.Enum(d.GetState()))})
		facts.fact("Event", d.GetType()+" "+d.GetEventId())
		facts.fact("Reference", d.GetReference())
		facts.fact("Endpoint", endpointName(d, allTenants))
		facts.fact("Created", when(d.GetCreatedAt()))
		facts.flush()
		for _, attempt := range attempts {
			c.out.say("")
			c.printAttempt(attempt)
		}
		c.out.say("")
		c.printNext(ctx, d)
		return nil
	}))
}

// delivery reads a delivery. The history is a moment behind, so one that was just made is waited for.
func (c *client) delivery(ctx context.Context, tenant, name string) (d *pb.Delivery, err error) {
	err = untilRecorded(ctx, name, func() error {
		d, err = c.query.GetDelivery(ctx, &pb.GetDeliveryRequest{TenantId: tenant, Id: name})
		return err
	})
	if status.Code(err) == codes.NotFound && !strings.HasPrefix(name, string(id.Delivery)) {
		return nil, advisedError{err, "A delivery's id begins with dlv_. `ringback deliveries list` finds it by --event or --reference."}
	}
	return d, err
}

func (c *client) printAttempt(a *pb.Attempt) {
	trigger := ""
	if a.GetTrigger() == pb.Trigger_TRIGGER_MANUAL {
		trigger = ", by hand"
	}
	c.out.say("%s  %s  %s %s", bold(fmt.Sprintf("%3d", a.GetNumber())), describe.Time(a.GetStartedAt().AsTime()), outcome(a),
		dim("("+describe.ApproxDuration(a.GetDuration().AsDuration())+trigger+")"))
	c.out.say("     %s", dim("POST "+a.GetUrl()))
	if message := a.GetError().GetMessage(); message != "" {
		c.out.say("     %s", message)
	}
	c.out.quote("     ", a.GetResponseBody())
}

func outcome(a *pb.Attempt) styled {
	if a.GetSucceeded() {
		return green(describe.Outcome(a))
	}
	return red(describe.Outcome(a))
}

func (c *client) printNext(ctx context.Context, d *pb.Delivery) {
	if cause := describe.Cause(d.GetLastAttempt()); cause != "" && d.GetState() != pb.DeliveryState_DELIVERY_STATE_DELIVERED {
		c.out.say("%s   %s", bold("Why"), cause)
	}
	c.out.say("%s  %s", bold("Next"), describe.Next(d, c.endpointOf(ctx, d), time.Now()))
}

// endpointOf is nil if the endpoint cannot be read. It only refines what is said of the delivery.
func (c *client) endpointOf(ctx context.Context, d *pb.Delivery) *pb.Endpoint {
	endpoint, _ := c.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: d.GetTenantId(), Id: d.GetEndpointId()})
	return endpoint
}

func retryDelivery() *cobra.Command {
	cmd := command("retry DELIVERY...", "Make one more attempt now, and show its answer", "ringback deliveries retry dlv_01JB8ZQ4T5M2X7K9R3W6YV0001")
	noWait := cmd.Flags().Bool("no-wait", false, "do not wait for the attempt")
	return remote(cmd, eachDelivery(func(ctx context.Context, c *client, d *pb.Delivery) error {
		retried, err := c.ingest.RetryDelivery(ctx, &pb.RetryDeliveryRequest{TenantId: d.GetTenantId(), Id: d.GetId()})
		if err != nil {
			return err
		}
		if *noWait {
			return c.done(retried, "Asked for one more attempt of %s.", bold(d.GetId()))
		}
		return c.awaitAttempt(ctx, d)
	}))
}

func cancelDelivery() *cobra.Command {
	cmd := command("cancel DELIVERY...", "End a pending delivery", "ringback deliveries cancel dlv_01JB8ZQ4T5M2X7K9R3W6YV0001")
	return remote(cmd, eachDelivery(func(ctx context.Context, c *client, d *pb.Delivery) error {
		d, err := c.ingest.CancelDelivery(ctx, &pb.CancelDeliveryRequest{TenantId: d.GetTenantId(), Id: d.GetId()})
		if err != nil {
			return err
		}
		return c.done(d, "Cancelled %s. A request that is in flight cannot be recalled.", bold(d.GetId()))
	}))
}

// eachDelivery acts on every argument, whichever tenant's it is, and goes on past those that fail.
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
				c.notes.say("%s: %s", name, plainly(err))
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

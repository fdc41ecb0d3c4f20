package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// addLimitFlag adds --limit to a command that lists the history.
func addLimitFlag(cmd *cobra.Command) *uint {
	return cmd.Flags().UintP("limit", "n", 0, "list no more than this `number`; all by default")
}

// pageSizeFor returns the page size to request for a value of --limit.
func pageSizeFor(limit uint) int32 {
	if limit == 0 {
		return pageSize
	}
	return int32(min(limit, pageSize))
}

// markTest returns an event type, followed by a mark if the event is a test.
func markTest(eventType string, test bool) string {
	if test {
		return eventType + " (test)"
	}
	return eventType
}

func listEvents() *cobra.Command {
	cmd := command("list", "List events, newest first, including those that matched no endpoint",
		"ringback events list --unmatched --since 1h",
		"ringback events list --type invoice.paid --contains order-1042")
	f := newFieldFlags(cmd)
	f.text("type", "type", "of this type")
	f.text("reference", "reference", "with this reference")
	f.text("subject", "subject", "with this subject")
	f.timestamp("since", "from", -1, "accepted at this `time` or later: 1h, 7d, 2026-03-03 or 2026-03-03T08:05:09Z")
	f.timestamp("until", "until", -1, "accepted before this `time`")
	f.toggle("unmatched", "unmatched", "only those that matched no endpoint")
	f.text("contains", "contains", "with exactly this `text` in the body; this reads every body that the rest selects")
	f.text("filter-error", "filter_error_endpoint_id", "for which the filter of this `endpoint` failed")
	limit := addLimitFlag(cmd)
	return clientCommand(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) (err error) {
		request := &pb.ListEventsRequest{TenantId: tenant, PageSize: pageSizeFor(*limit)}
		if err := f.fill(request); err != nil {
			return err
		}
		if request.GetFilterErrorEndpointId() != "" {
			request.TenantId, err = c.tenant(ctx)
			if err != nil {
				return err
			}
		}
		events := paging.All(ctx, c.query.ListEvents, request, (*pb.ListEventsResponse).GetEvents)
		return printList(c, paging.First(int(*limit), events), output.Layout[*pb.Event]{
			Columns: "ID,TENANT,TYPE,CREATED,DELIVERIES,REFERENCE",
			Row: func(e *pb.Event) output.Row {
				deliveries := output.Plain(fmt.Sprint(len(e.GetDeliveryIds())))
				if len(e.GetFilterErrors()) > 0 {
					deliveries = output.Red(deliveries.Text + " (filter error)")
				}
				return output.Row{
					output.Plain(e.GetId()), output.Plain(e.GetTenantId()), output.Plain(markTest(e.GetType(), e.GetTest())),
					output.Ago(e.GetCreatedAt()), deliveries, output.Plain(e.GetReference()),
				}
			},
			Empty: "No event matches.",
		})
	}))
}

func explainEvent() *cobra.Command {
	cmd := command("explain EVENT", "Show why each endpoint did or did not get an event",
		"ringback events explain evt_01JB8ZQ4T5M2X7K9R3W6YV0000")
	addCSVFlag(cmd)
	return clientCommand(cmd, withEvent(func(ctx context.Context, c *client, scope string, e *pb.Event) error {
		request := &pb.ExplainEventRequest{TenantId: scope, Id: e.GetId()}
		matches := paging.All(ctx, c.query.ExplainEvent, request, (*pb.ExplainEventResponse).GetMatches)
		return printList(c, matches, output.Layout[*pb.EndpointMatch]{
			Columns: "ENDPOINT,MATCHED,REASON,DELIVERY",
			Row: func(m *pb.EndpointMatch) output.Row {
				name, matched := m.GetEndpointId(), output.Dim("no")
				if scope == allTenants {
					name = m.GetTenantId() + "/" + name
				}
				if m.GetMatched() {
					matched = output.Green("yes")
				}
				return output.Row{output.Plain(name), matched, output.Plain(m.GetReason()), output.Plain(m.GetDeliveryId())}
			},
			Empty: "The tenant has no endpoints. Add one with `ringback endpoints create URL`.",
		})
	}))
}

// lastFilterError describes the latest failure of an endpoint's filter. It returns "" if there is none, or if the
// history cannot be read.
func (c *client) lastFilterError(ctx context.Context, e *pb.Endpoint) string {
	if e.GetFilter() == "" {
		return ""
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	list, _ := c.query.ListEvents(ctx, &pb.ListEventsRequest{
		TenantId: e.GetTenantId(), FilterErrorEndpointId: e.GetId(), PageSize: 1,
	})
	for _, event := range list.GetEvents() {
		return fmt.Sprintf("%s, for %s at %s", describe.FilterError(event, e.GetId()), event.GetId(),
			output.Timestamp(event.GetCreatedAt()))
	}
	return ""
}

package cli

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func eventsCommand() *cobra.Command {
	return parentCommand("events",
		"Find events, see why they matched, and read or erase their payloads",
		listEvents(), showEvent(), explainEvent(), showPayload(), erasePayload(), resendEvent())
}

// withEvent returns an action that looks up the event named by the first argument and passes it to run.
func withEvent(run func(ctx context.Context, c *client, scope string, event *pb.Event) error) action {
	return inScope(func(ctx context.Context, c *client, scope string, args []string) error {
		var event *pb.Event
		err := untilRecorded(ctx, args[0], func() (err error) {
			event, err = c.query.GetEvent(ctx, &pb.GetEventRequest{TenantId: scope, Id: args[0]})
			return err
		})
		if err != nil {
			return err
		}
		return run(ctx, c, scope, event)
	})
}

func showEvent() *cobra.Command {
	cmd := command("show EVENT", "Show an event, and the deliveries that it made",
		"ringback events show evt_01JB8ZQ4T5M2X7K9R3W6YV0000")
	return clientCommand(cmd, withEvent(func(_ context.Context, c *client, _ string, e *pb.Event) error {
		if c.json {
			return c.out.JSON(e)
		}
		details := output.NewTable(c.out)
		details.AddField("Event", e.GetId())
		details.AddField("Tenant", e.GetTenantId())
		details.AddField("Type", markTest(e.GetType(), e.GetTest()))
		details.AddField("Subjects", strings.Join(e.GetSubjects(), ", "))
		for _, name := range slices.Sorted(maps.Keys(e.GetHeaders())) {
			details.AddField("Header", name+": "+e.GetHeaders()[name])
		}
		details.AddField("Reference", e.GetReference())
		details.AddField("Source id", e.GetSourceId())
		details.AddField("Occurred", output.Timestamp(e.GetOccurredAt()))
		details.AddField("Accepted", output.Timestamp(e.GetCreatedAt()))
		details.AddField("Deliver at", output.Timestamp(e.GetDeliverAt()))
		details.AddField("Payload", humanize.IBytes(uint64(e.GetSize()))+" "+e.GetContentType())
		details.AddField("Erased", output.Timestamp(e.GetErasedAt()))
		for _, id := range e.GetDeliveryIds() {
			details.AddField("Delivery", id)
		}
		if len(e.GetDeliveryIds()) == 0 {
			details.AddField("Deliveries", "none: `ringback events explain "+e.GetId()+"` says why")
		}
		for _, failed := range e.GetFilterErrors() {
			details.AddField("Filter error", failed.GetEndpointId()+": "+failed.GetMessage())
		}
		details.Flush()
		return nil
	}))
}

func showPayload() *cobra.Command {
	cmd := command("payload EVENT", "Print an event's payload: byte for byte, unless to a terminal",
		"ringback events payload evt_01JB8ZQ4T5M2X7K9R3W6YV0000 > payload.json")
	return clientCommand(cmd, withEvent(func(ctx context.Context, c *client, scope string, e *pb.Event) error {
		if !output.IsTerminal(c.out.Writer()) {
			return c.copyPayload(ctx, c.out.Writer(), scope, e.GetId())
		}
		var payload strings.Builder
		if err := c.copyPayload(ctx, &payload, scope, e.GetId()); err != nil {
			return err
		}
		c.out.Linef("%s", output.Block(strings.TrimSuffix(payload.String(), "\n")))
		return nil
	}))
}

func (c *client) copyPayload(ctx context.Context, to io.Writer, tenant, event string) error {
	chunks, err := c.query.GetPayload(ctx, &pb.GetPayloadRequest{TenantId: tenant, Id: event})
	for err == nil {
		var chunk *pb.PayloadChunk
		chunk, err = chunks.Recv()
		if err == nil {
			_, err = to.Write(chunk.GetData())
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func erasePayload() *cobra.Command {
	cmd := command("erase EVENT", "Erase an event's payload, and cancel what is pending; the history stays",
		"ringback events erase evt_01JB8ZQ4T5M2X7K9R3W6YV0000 --yes")
	yes := cmd.Flags().BoolP("yes", "y", false, "confirm that it is to be erased for good")
	return clientCommand(cmd, withEvent(func(ctx context.Context, c *client, _ string, e *pb.Event) error {
		if !*yes {
			return usagef("this erases the payload of %s for good: add --yes to go ahead", e.GetId())
		}
		result, err := c.ingest.DeletePayload(ctx, &pb.DeletePayloadRequest{TenantId: e.GetTenantId(), Id: e.GetId()})
		if err != nil {
			return err
		}
		return c.printResult(result, "Erased the payload of %s.", output.Bold(e.GetId()))
	}))
}

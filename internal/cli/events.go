package cli

import (
	"context"
	"errors"
	"io"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func eventsCommand() *cobra.Command {
	return family("events", "Read an event and its payload, or erase the payload", showEvent(), showPayload(), erasePayload())
}

// withEvent is for commands whose argument is an event, whichever tenant's it is.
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
	cmd := command("show EVENT", "Show an event, and the deliveries that it made", "ringback events show evt_01JB8ZQ4T5M2X7K9R3W6YV0000")
	return remote(cmd, withEvent(func(_ context.Context, c *client, _ string, e *pb.Event) error {
		if c.json {
			return c.out.json(e)
		}
		facts := table{out: c.out}
		facts.fact("Event", e.GetId())
		facts.fact("Tenant", e.GetTenantId())
		facts.fact("Type", e.GetType())
		facts.fact("Subjects", strings.Join(e.GetSubjects(), ", "))
		facts.fact("Reference", e.GetReference())
		facts.fact("Source id", e.GetSourceId())
		facts.fact("Occurred", when(e.GetOccurredAt()))
		facts.fact("Accepted", when(e.GetCreatedAt()))
		facts.fact("Deliver at", when(e.GetDeliverAt()))
		facts.fact("Payload", humanize.IBytes(uint64(e.GetSize()))+" "+e.GetContentType())
		facts.fact("Erased", when(e.GetErasedAt()))
		for _, id := range e.GetDeliveryIds() {
			facts.fact("Delivery", id)
		}
		if len(e.GetDeliveryIds()) == 0 {
			facts.fact("Deliveries", "none: no endpoint asked for it")
		}
		facts.flush()
		return nil
	}))
}

func showPayload() *cobra.Command {
	cmd := command("payload EVENT", "Print an event's payload: byte for byte, unless to a terminal",
		"ringback events payload evt_01JB8ZQ4T5M2X7K9R3W6YV0000 > payload.json")
	return remote(cmd, withEvent(func(ctx context.Context, c *client, scope string, e *pb.Event) error {
		if !isTerminal(c.out.w) {
			return c.copyPayload(ctx, c.out.w, scope, e.GetId())
		}
		var payload strings.Builder
		if err := c.copyPayload(ctx, &payload, scope, e.GetId()); err != nil {
			return err
		}
		c.out.say("%s", block(strings.TrimSuffix(payload.String(), "\n")))
		return nil
	}))
}

func (c *client) copyPayload(ctx context.Context, to io.Writer, tenant, event string) error {
	chunks, err := c.query.GetPayload(ctx, &pb.GetPayloadRequest{TenantId: tenant, Id: event})
	for err == nil {
		var chunk *pb.PayloadChunk
		if chunk, err = chunks.Recv(); err == nil {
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
	return remote(cmd, withEvent(func(ctx context.Context, c *client, _ string, e *pb.Event) error {
		if !*yes {
			return usagef("this erases the payload of %s for good: add --yes to go ahead", e.GetId())
		}
		result, err := c.ingest.DeletePayload(ctx, &pb.DeletePayloadRequest{TenantId: e.GetTenantId(), Id: e.GetId()})
		if err != nil {
			return err
		}
		return c.done(result, "Erased the payload of %s.", bold(e.GetId()))
	}))
}

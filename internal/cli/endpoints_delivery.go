package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/cli/output"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// addTransformFlag adds --transform, which takes an expression or the name of a file.
func addTransformFlag(f *fieldFlags, usage string) {
	f.converted("transform", "transform", usage+"; @FILE reads it from a file", func(text string) (string, error) {
		if text[0] != '@' {
			return text, nil
		}
		source, err := lenient.File(text[1:])
		if err == nil && len(bytes.TrimSpace(source)) == 0 { // An update would remove the endpoint's transform.
			err = fmt.Errorf(`%s is empty: write an expression in it, or give --transform "" to have none`, text[1:])
		}
		// CEL ends a comment only at a line feed.
		return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(source)), err
	})
}

func testTransform() *cobra.Command {
	cmd := command("test-transform ENDPOINT [BODY]", "Show what a transform makes of an event, and send nothing",
		`ringback endpoints test-transform slack '{"total": 120}' --transform @slack.cel --type invoice.paid`,
		"ringback endpoints test-transform slack --delivery dlv_01HZX")
	f := newFieldFlags(cmd)
	addTransformFlag(f, "the `expression` to try; the endpoint's own by default")
	f.text("type", "type", "the event's type; without a BODY, its example from the catalogue is used")
	f.list("subjects", "subjects", "the event's subjects")
	f.text("reference", "reference", "the event's reference")
	f.text("delivery", "delivery_id", "use the real event of this `delivery`")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		request := &pb.TestTransformRequest{TenantId: tenant, Id: args[0]}
		if len(args) > 1 {
			request.Body = []byte(args[1])
		}
		if err := f.fill(request); err != nil {
			return err
		}
		result, err := c.admin.TestTransform(ctx, request)
		switch {
		case err != nil:
			return err
		case c.json:
			err = c.out.JSON(result)
		case result.GetError() == "":
			c.printHeaders("", map[string]string{"Content-Type": result.GetContentType()})
			c.printHeaders("", result.GetHeaders())
			c.out.Linef("")
			c.out.Quote("", result.GetBody())
		}
		if result.GetError() != "" {
			return errors.New(result.GetError())
		}
		return err
	}))
}

func pollEndpoint() *cobra.Command {
	cmd := command("poll ENDPOINT", "Fetch and lease the waiting deliveries of a polling endpoint",
		"ringback endpoints poll laptop --wait 30s")
	f := newFieldFlags(cmd)
	f.text("max-events", "max_events", "the greatest `number` of events; 100 by default")
	f.text("wait", "wait", "wait up to this `duration` for the first event")
	f.text("lease", "lease", "hide the events from other polls for this `duration`; 30s by default")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		request := &pb.PollDeliveriesRequest{TenantId: tenant, Id: args[0]}
		if err := f.fill(request); err != nil {
			return err
		}
		polled, err := c.ingest.PollDeliveries(ctx, request)
		if err != nil {
			return err
		}
		if c.json {
			return c.out.JSON(json.RawMessage(profile.PolledJSON(polled.GetEvents())))
		}
		for _, event := range polled.GetEvents() {
			c.out.Linef("%s  %s  %s", output.Bold(event.GetId()), event.GetType(), output.Timestamp(event.GetTimestamp()))
			c.printHeaders("  ", event.GetHeaders())
			c.out.Quote("  ", event.GetData())
		}
		if len(polled.GetEvents()) == 0 {
			c.errOut.Linef("No event is waiting.")
		} else {
			c.errOut.Linef("They come again unless you run `ringback endpoints ack %s DELIVERY...`.", args[0])
		}
		return nil
	}))
}

func ackDeliveries() *cobra.Command {
	cmd := command("ack ENDPOINT DELIVERY...", "Mark polled deliveries as delivered",
		"ringback endpoints ack laptop dlv_01HZX")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		result, err := c.ingest.AckDeliveries(ctx, &pb.AckDeliveriesRequest{TenantId: tenant, Id: args[0], Ids: args[1:]})
		if err != nil {
			return err
		}
		return c.printResult(result, "Acknowledged %s.", describe.Count(int(result.GetAcknowledged()), "event"))
	}))
}

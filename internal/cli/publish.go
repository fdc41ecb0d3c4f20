package cli

import (
	"cmp"
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	jsonType = "application/json"
	// maxRead limits how much of a body the CLI reads. It is well above the server's limit for a body, so that the
	// server reports that limit, and below the limit for a gRPC request.
	maxRead = 8 << 20
)

func publishCommand() *cobra.Command {
	cmd := command("publish [TYPE] [BODY]", "Publish an event, or a file of them",
		`ringback publish invoice.paid '{"total": 120}' --reference order-1042`,
		"ringback publish report.ready --file report.xml --content-type text/xml --upload",
		"ringback publish invoice.paid --lines < bodies.jsonl",
		"ringback publish --file events.jsonl")
	cmd.Long = cmd.Short + `.

The body is the second argument, --file, or standard input. With --lines each line is the body of one
event of TYPE or, without a TYPE, a whole event: {"type": "invoice.paid", "body": {"total": 120}}.`
	file := cmd.Flags().StringP("file", "f", "", "read from this `file`, or - for standard input")
	bulk := cmd.Flags().Bool("lines", false, "read JSON Lines; the default for a .jsonl or .ndjson file")
	upload := cmd.Flags().Bool("upload", false, "store the body separately, up to 64 MiB, for receivers to fetch")
	f := newFieldFlags(cmd)
	f.text("content-type", "content_type", "the body's media `type`; application/json by default")
	f.text("reference", "reference", "the customer's own id, to find the deliveries by")
	f.text("source-id", "source_id", "your own id")
	f.list("subjects", "subjects", "what the event is about")
	f.headers("header", "headers", "a request header for this event, as \"Name: value\"; repeat it for more")
	f.list("endpoint", "endpoint_ids", "deliver to these endpoints alone, whatever their filters")
	f.text("idempotency-key", "idempotency_key",
		"makes the command safe to repeat; with --lines each line adds its number")
	f.timestamp("occurred-at", "occurred_at", -1, "the `time` when it happened")
	f.timestamp("deliver-at", "deliver_at", 1,
		"send nothing before this `time`, or until a duration such as 10m has passed")

	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		event := &pb.Event{}
		if err := f.fill(event); err != nil {
			return err
		}
		if len(args) > 0 {
			event.Type = args[0]
		}
		named := slices.Contains([]string{".jsonl", ".ndjson"}, strings.ToLower(filepath.Ext(*file)))
		lines := *bulk || named && !*upload && !cmd.Flags().Changed("lines")
		switch {
		case lines && *upload:
			return usagef("give --lines or --upload, not both")
		case !lines && len(args) == 0:
			return usagef("give the event's TYPE, or --lines for a file of whole events")
		case strings.HasPrefix(event.GetType(), "{"):
			return usagef("give the event's TYPE before its BODY, as in: ringback publish invoice.paid '{…}'")
		case *upload && event.GetContentType() == "":
			return usagef("--upload needs --content-type")
		}

		source, err := c.bodySource(args, *file)
		if err != nil {
			return err
		}
		defer source.Close()
		switch {
		case lines:
			return c.publishLines(ctx, tenant, event, source)
		case *upload:
			event.PayloadId, err = c.upload(ctx, tenant, event.GetContentType(), source)
		default:
			event.Body, err = io.ReadAll(io.LimitReader(source, maxRead))
		}
		if err != nil {
			return err
		}
		explicitlyEmpty := len(args) > 1 && args[1] == ""
		if len(event.GetBody()) == 0 && !*upload && !explicitlyEmpty {
			return advisedError{
				invalidInputf("%s is empty", fileName(cmp.Or(*file, "-"))),
				"To publish an event without a body, give '' as the BODY.",
			}
		}
		return c.publishOne(ctx, tenant, event)
	}))
}

// bodySource returns the reader for the event's body: the BODY argument, --file, or standard input. It reads from a
// terminal only if the user asks for that with "-".
func (c *client) bodySource(args []string, file string) (io.ReadCloser, error) {
	switch {
	case len(args) > 1 && file != "":
		return nil, usagef("give a BODY or --file, not both")
	case len(args) > 1 && args[1] != "-":
		return io.NopCloser(strings.NewReader(args[1])), nil
	case file != "":
		return c.open(file)
	case len(args) < 2 && output.IsTerminal(c.in):
		return nil, usagef("give a BODY (which may be ''), or --file, or pipe one in")
	default:
		return c.open("-")
	}
}

func (c *client) publishOne(ctx context.Context, tenant string, event *pb.Event) error {
	if len(event.GetBody()) == maxRead {
		return advisedError{
			invalidInputf("the body is too large"), "Add --upload to store it separately, or --lines if it is many events.",
		}
	}
	// Default to JSON, so that the server rejects malformed JSON instead of accepting it as another content type.
	assumed := event.GetContentType() == "" && len(event.GetBody()) > 0
	if assumed {
		event.ContentType = jsonType
	}
	result, err := c.ingest.Publish(ctx, &pb.PublishRequest{TenantId: tenant, Event: event})
	switch message := status.Convert(err).Message(); {
	case strings.Contains(message, "body: over the limit"):
		return advisedError{err, "Add --upload to store it separately, or --lines if it is many events."}
	case assumed && strings.Contains(message, "body: ") && strings.Contains(message, "JSON"):
		return advisedError{
			err,
			"If it is not meant to be JSON, give --content-type. If it is a file's name, use --file; " +
				"if one event a line, --lines.",
		}
	case err != nil:
		return err
	case c.json:
		return c.out.JSON(result)
	case result.GetDuplicate():
		c.out.Linef("Published before under this idempotency key, as %s.", output.Bold(result.GetId()))
	case len(result.GetDeliveryIds()) == 0:
		c.out.Linef("Published %s, but no endpoint asked for it. `ringback events explain %s` says why.",
			output.Bold(result.GetId()), result.GetId())
	default:
		c.out.Linef("Published %s to %s:", output.Bold(result.GetId()),
			describe.Count(len(result.GetDeliveryIds()), "endpoint"))
	}
	for _, id := range result.GetDeliveryIds() {
		c.out.Linef("  %s", id)
	}
	return nil
}

func (c *client) upload(
	ctx context.Context, tenant, contentType string, source io.Reader,
) (payloadID string, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.ingest.UploadPayload(ctx)
	if err != nil {
		return "", err
	}
	for more := true; more; {
		chunk := make([]byte, 256<<10)
		n, err := io.ReadFull(source, chunk)
		if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
			return "", err
		}
		// If the server has rejected the upload, Send fails and CloseAndRecv returns the reason.
		sendErr := stream.Send(&pb.UploadPayloadRequest{TenantId: tenant, ContentType: contentType, Data: chunk[:n]})
		more = sendErr == nil && err == nil
	}
	stored, err := stream.CloseAndRecv()
	return stored.GetPayloadId(), err
}

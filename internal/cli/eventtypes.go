package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func eventTypesCommand() *cobra.Command {
	return parentCommand("event-types", "Keep the catalogue of event types",
		putEventType(command("create NAME", "Add a type to the catalogue",
			`ringback event-types create invoice.paid --description "An invoice was paid" --schema paid.schema.json`)),
		listEventTypes(),
		showEventType(),
		putEventType(command("update NAME", "Change a type's description, schema or example",
			"ringback event-types update invoice.paid --example paid.json")),
		deleteEventType())
}

// putEventType implements both create and update. Create requires that the type does not exist, and update that it
// does.
func putEventType(cmd *cobra.Command) *cobra.Command {
	creating := cmd.Name() == "create"
	flags := cmd.Flags()
	description := flags.String("description", "", "what the event means, for those who choose what to receive")
	schema := flags.String("schema", "", "a `file` with the JSON Schema that bodies must fit")
	example := flags.String("example", "", "a `file` with a body that fits, which tests send")
	archived := flags.Bool("archived", false, "no longer offer it, and leave it out of lists")
	deprecated := flags.Bool("deprecated", false, "still offer it, but advise against it")
	featureFlags := flags.StringSlice("feature-flags", nil, "show it only to customers whose link has one of these")
	return clientCommand(cmd, func(ctx context.Context, c *client, args []string) error {
		entry, err := c.admin.GetEventType(ctx, &pb.GetEventTypeRequest{Name: args[0]})
		switch {
		case creating && err == nil:
			return advisedError{
				status.Errorf(codes.AlreadyExists, "event type %q exists", args[0]),
				"Change it with `ringback event-types update`.",
			}
		case creating && status.Code(err) == codes.NotFound:
			entry = &pb.EventType{}
		case err != nil:
			return err
		}
		if flags.Changed("description") {
			entry.Description = *description
		}
		if flags.Changed("schema") {
			entry.Schema, err = optionalFile(c, *schema, &structpb.Struct{})
			if err != nil {
				return err
			}
		}
		if flags.Changed("example") {
			entry.Example, err = optionalFile(c, *example, &structpb.Value{})
			if err != nil {
				return err
			}
		}
		if flags.Changed("archived") {
			entry.Archived = *archived
		}
		if flags.Changed("deprecated") {
			entry.Deprecated = *deprecated
		}
		if flags.Changed("feature-flags") {
			entry.FeatureFlags = *featureFlags
		}
		entry, err = c.admin.PutEventType(ctx, &pb.PutEventTypeRequest{
			Name: args[0], EventType: entry,
			UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"*", "archived", "deprecated", "feature_flags"}},
		})
		if err != nil {
			return err
		}
		return c.printResult(entry, "Saved event type %s.", output.Bold(entry.GetName()))
	})
}

// optionalFile reads a message from the file at path. It returns nil if path is empty.
func optionalFile[M proto.Message](c *client, path string, into M) (M, error) {
	if path == "" {
		return *new(M), nil
	}
	return into, c.readMessage(path, into)
}

func listEventTypes() *cobra.Command {
	cmd := command("list", "List the catalogue", "ringback event-types list")
	archived := cmd.Flags().Bool("archived", false, "also list the archived types")
	return clientCommand(cmd, func(ctx context.Context, c *client, _ []string) error {
		entries := paging.All(ctx, c.admin.ListEventTypes, &pb.ListEventTypesRequest{IncludeArchived: *archived},
			(*pb.ListEventTypesResponse).GetEventTypes)
		return printList(c, entries, output.Layout[*pb.EventType]{
			Columns: "NAME,SCHEMA,DESCRIPTION",
			Row: func(entry *pb.EventType) output.Row {
				schema := output.Dim("no")
				if entry.GetSchema() != nil {
					schema = output.Plain("yes")
				}
				return output.Row{output.Plain(entry.GetName()), schema, output.Plain(entry.GetDescription())}
			},
			Empty: "The catalogue is empty. Any type can be published; `ringback event-types create` describes one.",
		})
	})
}

func showEventType() *cobra.Command {
	cmd := command("show NAME", "Show a type with its schema and example", "ringback event-types show invoice.paid")
	return clientCommand(cmd, func(ctx context.Context, c *client, args []string) error {
		entry, err := c.admin.GetEventType(ctx, &pb.GetEventTypeRequest{Name: args[0]})
		if err != nil {
			return err
		}
		if c.json {
			return c.out.JSON(entry)
		}
		details := output.NewTable(c.out)
		details.AddField("Type", entry.GetName())
		details.AddField("Description", entry.GetDescription())
		details.AddField("Archived", yesOrEmpty(entry.GetArchived()))
		details.AddField("Deprecated", yesOrEmpty(entry.GetDeprecated()))
		details.AddField("Feature flags", strings.Join(entry.GetFeatureFlags(), ", "))
		if versions, err := output.EncodeJSON(entry.GetSchemaVersions()); err == nil && entry.GetSchemaVersions() != nil {
			details.AddField("Schema versions", versions)
		}
		if schema, err := output.EncodeJSON(entry.GetSchema()); err == nil && entry.GetSchema() != nil {
			details.AddField("Schema", schema)
		}
		if example, err := output.EncodeJSON(entry.GetExample()); err == nil && entry.GetExample() != nil {
			details.AddField("Example", example)
		}
		details.Flush()
		return nil
	})
}

func deleteEventType() *cobra.Command {
	cmd := command("delete NAME", "Take a type out of the catalogue; its events are no longer checked",
		"ringback event-types delete invoice.paid")
	return clientCommand(cmd, func(ctx context.Context, c *client, args []string) error {
		result, err := c.admin.DeleteEventType(ctx, &pb.DeleteEventTypeRequest{Name: args[0]})
		if err != nil {
			return err
		}
		return c.printResult(result, "Deleted event type %s.", output.Bold(args[0]))
	})
}

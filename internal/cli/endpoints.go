package cli

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func endpointsCommand() *cobra.Command {
	return parentCommand("endpoints", "Say where events go, and how",
		createEndpoint(), listEndpoints(), showEndpoint(), updateEndpoint(), deleteEndpoint(),
		pauseEndpoint(), resumeEndpoint(), testEndpoint(), listEndpointAttempts(), showSecret(), rotateSecret(),
		cancelUnsubscribed(), countAttempts(), testTransform(), pollEndpoint(), ackDeliveries())
}

func listEndpoints() *cobra.Command {
	cmd := command("list", "List endpoints", "ringback endpoints list --needs-attention")
	needsAttention := cmd.Flags().Bool("needs-attention", false, "only those that are failing, paused or disabled")
	search := cmd.Flags().String("search", "", "with this `text` in the id, description or URL, in any letter case")
	return clientCommand(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
		empty := "No endpoints yet. Add one with `ringback endpoints create URL`."
		if *needsAttention {
			empty = "No endpoint needs attention."
		}
		if *search != "" {
			empty = "No endpoint matches."
		}
		request := &pb.ListEndpointsRequest{
			TenantId: tenant, NeedsAttention: *needsAttention, Search: *search, PageSize: pageSize,
		}
		endpoints := paging.All(ctx, c.admin.ListEndpoints, request, (*pb.ListEndpointsResponse).GetEndpoints)
		return printList(c, endpoints, output.Layout[*pb.Endpoint]{
			Columns: "TENANT,ID,STATE,PROFILE,EVENT TYPES,URL",
			Row: func(e *pb.Endpoint) output.Row {
				return output.Row{
					output.Plain(e.GetTenantId()), output.Plain(e.GetId()), output.State(describe.Health(e)),
					output.Plain(describe.Enum(e.GetProfile())),
					output.Plain(strings.Join(e.GetEventTypes(), ",")), output.Plain(describe.Destination(e)),
				}
			},
			Empty: empty,
		})
	}))
}

func showEndpoint() *cobra.Command {
	cmd := command("show ENDPOINT", "Show an endpoint's settings", "ringback endpoints show billing --tenant acme")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		e, err := c.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: tenant, Id: args[0], ByAlias: true})
		if err != nil {
			return err
		}
		if c.json {
			return c.out.JSON(e)
		}
		details := output.NewTable(c.out)
		details.AddField("Endpoint", e.GetId())
		details.AddField("Alias", e.GetAlias())
		details.AddField("Tenant", e.GetTenantId())
		details.Add(output.Row{output.Dim("State"), output.State(describe.Health(e))})
		details.AddField("", describe.Diagnosis(e, time.Now()))
		details.AddField("URL", describe.Destination(e))
		details.AddField("Description", e.GetDescription())
		addMetadataFields(details, e.GetMetadata())
		details.AddField("Profile", describe.Enum(e.GetProfile()))
		details.AddField("Event types", strings.Join(e.GetEventTypes(), ", "))
		for _, warning := range e.GetWarnings() {
			details.Add(output.Row{output.Yellow("Warning"), output.Plain(warning)})
		}
		details.AddField("Subjects", strings.Join(e.GetSubjects(), ", "))
		details.AddField("Filter", e.GetFilter())
		details.AddField("Last filter error", c.lastFilterError(ctx, e))
		details.AddField("Transform", strings.Join(strings.Fields(e.GetTransform()), " "))
		details.AddField("Raw body", yesOrEmpty(e.GetRawBody()))
		details.AddField("Broadcasts", yesOrEmpty(e.GetBroadcasts()))
		details.AddField("Retrieval auth", yesOrEmpty(e.GetRetrievalAuth()))
		details.AddField("Credentials", describe.Auth(e.GetAuth()))
		details.AddField("Client certificate", describe.Certificate(e.GetClientCertificate()))
		details.AddField("Additional signature", describe.Signature(e.GetSignature()))
		for _, name := range slices.Sorted(maps.Keys(e.GetHeaders())) {
			details.AddField("Header", name+": "+e.GetHeaders()[name])
		}
		details.AddField("Public key", e.GetPublicKey())
		if policy := e.GetEffectivePolicy(); !e.GetPolling() {
			details.AddField("Timeout", describe.Duration(policy.GetTimeout().AsDuration()))
			details.AddField("Retries", describe.Retries(policy))
			details.AddField("Pace", describe.Limits(policy))
		}
		details.AddField("Created", output.Timestamp(e.GetCreatedAt()))
		details.Flush()
		return nil
	}))
}

func yesOrEmpty(on bool) string {
	if on {
		return "yes"
	}
	return ""
}

func deleteEndpoint() *cobra.Command {
	cmd := command("delete ENDPOINT", "Remove an endpoint, and cancel its pending deliveries",
		"ringback endpoints delete billing")
	yes := addYesFlag(cmd)
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		if !*yes {
			if err := c.confirmDeletions(ctx, deletion{tenant, args[0]}); err != nil {
				return err
			}
		}
		result, err := c.admin.DeleteEndpoint(ctx, &pb.DeleteEndpointRequest{TenantId: tenant, Id: args[0]})
		if err != nil {
			return err
		}
		return c.printResult(result, "Deleted endpoint %s.", output.Bold(args[0]))
	}))
}

func pauseEndpoint() *cobra.Command {
	cmd := command("pause ENDPOINT", "Hold an endpoint's deliveries", "ringback endpoints pause billing")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		e, err := c.admin.PauseEndpoint(ctx, &pb.PauseEndpointRequest{TenantId: tenant, Id: args[0]})
		if err != nil {
			return err
		}
		if !describe.HoldsDeliveries(e) {
			return c.printResult(e, "Paused %s. %s", output.Bold(e.GetId()), describe.WhileInactive(e))
		}
		return c.printResult(e,
			"Paused %s. Its deliveries are held until `ringback endpoints resume`.", output.Bold(e.GetId()))
	}))
}

func resumeEndpoint() *cobra.Command {
	cmd := command("resume ENDPOINT", "Make a paused or disabled endpoint active, and send what was held",
		"ringback endpoints resume billing")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		e, err := c.admin.ResumeEndpoint(ctx, &pb.ResumeEndpointRequest{TenantId: tenant, Id: args[0]})
		if err != nil {
			return err
		}
		if !describe.HoldsDeliveries(e) {
			return c.printResult(e,
				"Resumed %s. `ringback deliveries recover --state cancelled` sends what it missed.", output.Bold(e.GetId()))
		}
		return c.printResult(e, "Resumed %s. What was held is on its way.", output.Bold(e.GetId()))
	}))
}

func testEndpoint() *cobra.Command {
	cmd := command("test ENDPOINT", "Send an endpoint a test event, and show its response",
		"ringback endpoints test billing --type invoice.paid")
	eventType := cmd.Flags().String("type", "",
		"send this type, with its example from the catalogue; ringback.test by default")
	noWait := cmd.Flags().Bool("no-wait", false, "do not wait for the attempt")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		sent, err := c.admin.TestEndpoint(ctx, &pb.TestEndpointRequest{TenantId: tenant, Id: args[0], Type: *eventType})
		if err != nil {
			return err
		}
		test := &pb.Delivery{TenantId: tenant, Id: sent.GetDeliveryId(), EndpointId: args[0]}
		e := c.endpointOf(ctx, test)
		if *noWait || e.GetPolling() {
			return c.printResult(sent, "Published a test, as delivery %s.", output.Bold(sent.GetDeliveryId()))
		}
		if e != nil && e.GetState() != pb.EndpointState_ENDPOINT_STATE_ACTIVE {
			return advisedError{
				errors.New("no attempt yet: the endpoint is " + describe.Enum(e.GetState())),
				"The test goes out after `ringback endpoints resume`.",
			}
		}
		return c.awaitAttempt(ctx, test)
	}))
}

func showSecret() *cobra.Command {
	cmd := command("secret ENDPOINT", "Print an endpoint's signing secret",
		"ringback endpoints secret billing > secret.txt")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		e, err := c.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: tenant, Id: args[0]})
		if err != nil {
			return err
		}
		if e.GetSecret() == "" {
			return advisedError{
				invalidInputf("there is no secret to show"),
				"Only the standard and dps profiles sign, and reading a secret needs the scope manage.",
			}
		}
		return c.printResult(e, "%s", e.GetSecret())
	}))
}

func rotateSecret() *cobra.Command {
	cmd := command("rotate-secret ENDPOINT", "Replace an endpoint's signing secret; for a while both sign",
		"ringback endpoints rotate-secret billing --overlap 1h")
	f := newFieldFlags(cmd)
	f.text("overlap", "overlap", "the `duration` for which the old secret signs too; 24h by default")
	f.secret("secret", "secret", "the new secret; generated by default")
	f.toggle("ed25519", "ed25519", "generate an Ed25519 key")
	return clientCommand(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		request := &pb.RotateSecretRequest{TenantId: tenant, Id: args[0]}
		if err := f.fill(request); err != nil {
			return err
		}
		e, err := c.admin.RotateSecret(ctx, request)
		if err != nil {
			return err
		}
		return c.printResult(e, "Rotated the secret of %s. The receiver now verifies with:\n\n  %s",
			output.Bold(e.GetId()), verifyingKey(e))
	}))
}

// verifyingKey returns the key with which a receiver verifies signatures, or "" if the endpoint's profile does not
// sign.
func verifyingKey(e *pb.Endpoint) string { return cmp.Or(e.GetPublicKey(), e.GetSecret()) }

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
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func endpointsCommand() *cobra.Command {
	return family("endpoints", "Say where events go, and how",
		createEndpoint(), listEndpoints(), showEndpoint(), updateEndpoint(), deleteEndpoint(),
		pauseEndpoint(), resumeEndpoint(), testEndpoint(), showSecret(), rotateSecret())
}

func listEndpoints() *cobra.Command {
	cmd := command("list", "List endpoints", "ringback endpoints list --needs-attention")
	troubled := cmd.Flags().Bool("needs-attention", false, "only those that are failing, paused or disabled")
	return remote(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
		empty := "No endpoints yet. Add one with `ringback endpoints create URL`."
		if *troubled {
			empty = "No endpoint needs attention."
		}
		return printList(c, c.endpoints(ctx, tenant, *troubled), layout[*pb.Endpoint]{
			columns: "TENANT,ID,STATE,PROFILE,EVENT TYPES,URL",
			row: func(e *pb.Endpoint) row {
				return row{
					plain(e.GetTenantId()), plain(e.GetId()), byState(describe.Health(e)), plain(describe.Enum(e.GetProfile())),
					plain(strings.Join(e.GetEventTypes(), ",")), plain(e.GetUrl()),
				}
			},
			empty: empty,
		})
	}))
}

func showEndpoint() *cobra.Command {
	cmd := command("show ENDPOINT", "Show an endpoint's settings", "ringback endpoints show billing --tenant acme")
	return remote(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		e, err := c.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: tenant, Id: args[0]})
		if err != nil {
			return err
		}
		if c.json {
			return c.out.json(e)
		}
		facts := table{out: c.out}
		facts.fact("Endpoint", e.GetId())
		facts.fact("Tenant", e.GetTenantId())
		facts.add(row{dim("State"), byState(describe.Health(e))})
		facts.fact("", describe.Diagnosis(e, time.Now()))
		facts.fact("URL", e.GetUrl())
		facts.fact("Description", e.GetDescription())
		facts.fact("Profile", describe.Enum(e.GetProfile()))
		facts.fact("Event types", strings.Join(e.GetEventTypes(), ", "))
		facts.fact("Subjects", strings.Join(e.GetSubjects(), ", "))
		facts.fact("Filter", e.GetFilter())
		facts.fact("Raw body", yesOrNothing(e.GetRawBody()))
		facts.fact("Broadcasts", yesOrNothing(e.GetBroadcasts()))
		facts.fact("Retrieval auth", yesOrNothing(e.GetRetrievalAuth()))
		facts.fact("Credentials", describe.Auth(e.GetAuth()))
		for _, name := range slices.Sorted(maps.Keys(e.GetHeaders())) {
			facts.fact("Header", name+": "+e.GetHeaders()[name])
		}
		facts.fact("Public key", e.GetPublicKey())
		facts.fact("Timeout", describe.Duration(e.GetEffectivePolicy().GetTimeout().AsDuration()))
		facts.fact("Retries", describe.Retries(e.GetEffectivePolicy()))
		facts.fact("Pace", describe.Limits(e.GetEffectivePolicy()))
		facts.fact("Created", when(e.GetCreatedAt()))
		facts.flush()
		return nil
	}))
}

func yesOrNothing(on bool) string {
	if on {
		return "yes"
	}
	return ""
}

func deleteEndpoint() *cobra.Command {
	cmd := command("delete ENDPOINT", "Remove an endpoint, and cancel its pending deliveries", "ringback endpoints delete billing")
	return remote(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		result, err := c.admin.DeleteEndpoint(ctx, &pb.DeleteEndpointRequest{TenantId: tenant, Id: args[0]})
		if err != nil {
			return err
		}
		return c.done(result, "Deleted endpoint %s.", bold(args[0]))
	}))
}

func pauseEndpoint() *cobra.Command {
	cmd := command("pause ENDPOINT", "Hold an endpoint's deliveries", "ringback endpoints pause billing")
	return remote(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		e, err := c.admin.PauseEndpoint(ctx, &pb.PauseEndpointRequest{TenantId: tenant, Id: args[0]})
		if err != nil {
			return err
		}
		return c.done(e, "Paused %s. Its deliveries are held until `ringback endpoints resume`.", bold(e.GetId()))
	}))
}

func resumeEndpoint() *cobra.Command {
	cmd := command("resume ENDPOINT", "Make a paused or disabled endpoint active, and send what was held", "ringback endpoints resume billing")
	return remote(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		e, err := c.admin.ResumeEndpoint(ctx, &pb.ResumeEndpointRequest{TenantId: tenant, Id: args[0]})
		if err != nil {
			return err
		}
		return c.done(e, "Resumed %s. What was held is on its way.", bold(e.GetId()))
	}))
}

func testEndpoint() *cobra.Command {
	cmd := command("test ENDPOINT", "Send an endpoint a test event, and show its answer", "ringback endpoints test billing --type invoice.paid")
	eventType := cmd.Flags().String("type", "", "send this type, with its example from the catalogue; ringback.test by default")
	noWait := cmd.Flags().Bool("no-wait", false, "do not wait for the attempt")
	return remote(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		sent, err := c.admin.TestEndpoint(ctx, &pb.TestEndpointRequest{TenantId: tenant, Id: args[0], Type: *eventType})
		if err != nil {
			return err
		}
		if *noWait {
			return c.done(sent, "Published a test, as delivery %s.", bold(sent.GetDeliveryId()))
		}
		test := &pb.Delivery{TenantId: tenant, Id: sent.GetDeliveryId(), EndpointId: args[0]}
		if e := c.endpointOf(ctx, test); e != nil && e.GetState() != pb.EndpointState_ENDPOINT_STATE_ACTIVE {
			return advisedError{errors.New("no attempt yet: the endpoint is " + describe.Enum(e.GetState())), "The test goes out after `ringback endpoints resume`."}
		}
		return c.awaitAttempt(ctx, test)
	}))
}

func showSecret() *cobra.Command {
	cmd := command("secret ENDPOINT", "Print an endpoint's signing secret", "ringback endpoints secret billing > secret.txt")
	return remote(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		e, err := c.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: tenant, Id: args[0]})
		if err != nil {
			return err
		}
		if e.GetSecret() == "" {
			return advisedError{refused("there is no secret to show"), "Only the standard and dps profiles sign, and reading a secret needs the scope manage."}
		}
		return c.done(e, "%s", e.GetSecret())
	}))
}

func rotateSecret() *cobra.Command {
	cmd := command("rotate-secret ENDPOINT", "Replace an endpoint's signing secret; for a while both sign", "ringback endpoints rotate-secret billing --overlap 1h")
	f := newForm(cmd)
	f.text("overlap", "overlap", "the `duration` for which the old secret signs too; 24h by default")
	f.secret("secret", "secret", "the new secret; generated by default")
	f.toggle("ed25519", "ed25519", "generate an Ed25519 key")
	return remote(cmd, inTenant(func(ctx context.Context, c *client, tenant string, args []string) error {
		request := &pb.RotateSecretRequest{TenantId: tenant, Id: args[0]}
		if err := f.fill(request); err != nil {
			return err
		}
		e, err := c.admin.RotateSecret(ctx, request)
		if err != nil {
			return err
		}
		return c.done(e, "Rotated the secret of %s. The receiver now verifies with:\n\n  %s", bold(e.GetId()), verifyingKey(e))
	}))
}

// verifyingKey is what a receiver needs, or "" if the endpoint's profile does not sign.
func verifyingKey(e *pb.Endpoint) string { return cmp.Or(e.GetPublicKey(), e.GetSecret()) }

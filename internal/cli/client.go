package cli

import (
	"context"
	"iter"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	allTenants = "-"
	pageSize   = 500
)

// A client is what a command has once it is connected.
type client struct {
	admin  pb.AdminServiceClient
	ingest pb.IngestServiceClient
	query  pb.QueryServiceClient

	chosenTenant string
	json         bool
	in           stdin
	out          printer // The result.
	notes        printer // All else: progress, advice, refusals.
}

// An action is the body of a command that calls Ringback.
type action func(ctx context.Context, c *client, args []string) error

// A tenantAction is one that needs one tenant, or a span of them.
type tenantAction func(ctx context.Context, c *client, tenant string, args []string) error

// remote makes cmd a client: it adds the shared flags after the command's own, and connects before it runs.
// Only the shared flags have variables, so that nothing in the environment can confirm or widen a deletion.
func remote(cmd *cobra.Command, run action) *cobra.Command {
	c, conn := &client{}, &connection{}
	shared := pflag.NewFlagSet("shared", pflag.ContinueOnError)
	shared.SortFlags, cmd.Flags().SortFlags = false, false
	shared.StringVarP(&c.chosenTenant, "tenant", "t", "", "the tenant's `id`; by default the key's own, or the only one, or all for a query")
	shared.BoolVar(&c.json, "json", false, "print JSON, for scripts")
	conn.addFlags(shared)
	cmd.Flags().AddFlagSet(shared)

	connected := func(cmd *cobra.Command, args []string, run action) error {
		if err := config.FromEnv(shared); err != nil {
			return usageError{err}
		}
		hangUp, err := conn.open(c)
		if err != nil {
			return err
		}
		defer hangUp()
		c.in, c.out, c.notes = stdin{os.Stdin, cmd.Context().Done()}, newPrinter(cmd.OutOrStdout()), newPrinter(cmd.ErrOrStderr())
		return run(cmd.Context(), c, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return connected(cmd, args, run) }
	completeIDs(cmd, connected)
	return cmd
}

// inTenant is for commands that act on one tenant.
func inTenant(run tenantAction) action {
	return func(ctx context.Context, c *client, args []string) error {
		tenant, err := c.tenant(ctx)
		if err != nil {
			return err
		}
		return run(ctx, c, tenant, args)
	}
}

// inScope is for queries, which span all tenants when the operator names none.
func inScope(run tenantAction) action {
	return func(ctx context.Context, c *client, args []string) error {
		tenant, err := c.scope(ctx)
		if err != nil {
			return err
		}
		return run(ctx, c, tenant, args)
	}
}

// scope is --tenant, else the key's own tenant, else all of them.
func (c *client) scope(ctx context.Context) (string, error) {
	if c.chosenTenant != "" {
		return c.chosenTenant, nil
	}
	caller, err := c.admin.GetCaller(ctx, &pb.GetCallerRequest{})
	if caller.GetAdmin() {
		return allTenants, nil
	}
	return caller.GetTenantId(), err
}

// tenant is --tenant, else the key's own tenant, else the only one there is.
func (c *client) tenant(ctx context.Context) (string, error) {
	if scope, err := c.scope(ctx); err != nil || scope != allTenants || c.chosenTenant != "" {
		return scope, err
	}
	const named = 5
	list, err := c.admin.ListTenants(ctx, &pb.ListTenantsRequest{PageSize: named + 2})
	if err != nil {
		return "", err
	}
	ids := slices.DeleteFunc(idsOf(list.GetTenants()), func(name string) bool { return name == id.Operator })
	switch {
	case len(ids) == 0:
		return "", advisedError{status.Error(codes.NotFound, "there is no tenant yet"), "Make one with `ringback tenants create acme`."}
	case len(ids) == 1:
		return ids[0], nil
	case len(ids) > named:
		ids = append(ids[:named], "…")
	}
	return "", usagef("there are several tenants (%s): choose one with --tenant or RINGBACK_TENANT", strings.Join(ids, ", "))
}

func idsOf[M interface{ GetId() string }](things []M) []string {
	ids := make([]string, len(things))
	for i, thing := range things {
		ids[i] = thing.GetId()
	}
	return ids
}

// done reports a change: the result as JSON, or else a sentence.
func (c *client) done(result proto.Message, format string, args ...any) error {
	if c.json {
		return c.out.json(result)
	}
	c.out.say(format, args...)
	return nil
}

func (c *client) tenants(ctx context.Context) iter.Seq2[*pb.Tenant, error] {
	return paging.All(ctx, c.admin.ListTenants, &pb.ListTenantsRequest{PageSize: pageSize}, (*pb.ListTenantsResponse).GetTenants)
}

func (c *client) endpoints(ctx context.Context, tenant string, troubled bool) iter.Seq2[*pb.Endpoint, error] {
	request := &pb.ListEndpointsRequest{TenantId: tenant, NeedsAttention: troubled, PageSize: pageSize}
	return paging.All(ctx, c.admin.ListEndpoints, request, (*pb.ListEndpointsResponse).GetEndpoints)
}

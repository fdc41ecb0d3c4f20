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
	"github.com/ringback-dev/ringback/internal/cli/output"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	allTenants = "-"
	pageSize   = 500
)

// client holds the gRPC clients, shared flags and standard streams of a command that calls Ringback.
type client struct {
	admin  pb.AdminServiceClient
	ingest pb.IngestServiceClient
	query  pb.QueryServiceClient

	chosenTenant string
	json, csv    bool
	in           stdin
	out          output.Printer // Standard output, for the command's result.
	errOut       output.Printer // Standard error, for progress, advice and errors.
}

// action is the body of a command that calls Ringback.
type action func(ctx context.Context, c *client, args []string) error

// tenantAction is an action that also receives a tenant id, which may be allTenants.
type tenantAction func(ctx context.Context, c *client, tenant string, args []string) error

// clientCommand makes cmd connect to Ringback and then call run. It adds the flags that all client commands share. Only
// those flags can be set by environment variables, so that the environment cannot confirm or widen a deletion.
func clientCommand(cmd *cobra.Command, run action) *cobra.Command {
	c, conn := &client{}, &connection{}
	shared := pflag.NewFlagSet("shared", pflag.ContinueOnError)
	shared.SortFlags, cmd.Flags().SortFlags = false, false
	shared.StringVarP(&c.chosenTenant, "tenant", "t", "",
		"the tenant's `id`; by default the key's own, or the only one, or all for a query")
	shared.BoolVar(&c.json, "json", false, "print JSON, for scripts")
	conn.addFlags(shared)
	cmd.Flags().AddFlagSet(shared)

	connected := func(cmd *cobra.Command, args []string, run action) error {
		if err := config.FromEnv(shared); err != nil {
			return usageError{err}
		}
		if err := normalizeAddrs(shared, config.DialTarget, "grpc-addr", "ingest-addr", "query-addr"); err != nil {
			return usageError{err}
		}
		c.csv, _ = cmd.Flags().GetBool("csv") // It is false for a command without the flag.
		if c.csv && c.json {
			return usagef("choose one of --csv and --json")
		}
		disconnect, err := conn.open(c)
		if err != nil {
			return err
		}
		defer disconnect()
		c.in = stdin{os.Stdin, cmd.Context().Done()}
		c.out, c.errOut = output.NewPrinter(cmd.OutOrStdout()), output.NewPrinter(cmd.ErrOrStderr())
		if err := c.resolveQualifiedIDs(cmd.Context(), cmd, args); err != nil {
			return err
		}
		return run(cmd.Context(), c, args)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return connected(cmd, args, run) }
	completeIDs(cmd, connected)
	return cmd
}

// inTenant adapts an action that needs exactly one tenant. See client.tenant for how it is chosen.
func inTenant(run tenantAction) action {
	return func(ctx context.Context, c *client, args []string) error {
		tenant, err := c.tenant(ctx)
		if err != nil {
			return err
		}
		return run(ctx, c, tenant, args)
	}
}

// inScope adapts a query that covers all tenants if the operator names none. See client.scope.
func inScope(run tenantAction) action {
	return func(ctx context.Context, c *client, args []string) error {
		tenant, err := c.scope(ctx)
		if err != nil {
			return err
		}
		return run(ctx, c, tenant, args)
	}
}

// scope returns the value of --tenant if it is set. Otherwise it returns the key's tenant, or allTenants for the admin
// key.
func (c *client) scope(ctx context.Context) (string, error) {
	if c.chosenTenant != "" {
		return c.chosenTenant, nil
	}
	caller, err := c.admin.GetCaller(ctx, &pb.GetCallerRequest{})
	if caller.GetAdmin() {
		return allTenants, nil
	}
	if caller.GetTenantId() == allTenants {
		return "", usagef("this key is installation-wide: choose a tenant with --tenant or RINGBACK_TENANT")
	}
	return caller.GetTenantId(), err
}

// tenant returns the value of --tenant if it is set. Otherwise it returns the key's tenant or, for the admin key, the
// only tenant that exists.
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
		return "", advisedError{
			status.Error(codes.NotFound, "there is no tenant yet"), "Make one with `ringback tenants create acme`.",
		}
	case len(ids) == 1:
		return ids[0], nil
	case len(ids) > named:
		ids = append(ids[:named], "…")
	}
	return "", usagef("there are several tenants (%s): choose one with --tenant or RINGBACK_TENANT",
		strings.Join(ids, ", "))
}

func idsOf[M interface{ GetId() string }](items []M) []string {
	ids := make([]string, len(items))
	for i, item := range items {
		ids[i] = item.GetId()
	}
	return ids
}

// printResult prints result as JSON if --json is set, and the formatted message otherwise.
func (c *client) printResult(result proto.Message, format string, args ...any) error {
	if c.json {
		return c.out.JSON(result)
	}
	c.out.Linef(format, args...)
	return nil
}

func (c *client) tenants(ctx context.Context) iter.Seq2[*pb.Tenant, error] {
	return paging.All(ctx, c.admin.ListTenants, &pb.ListTenantsRequest{PageSize: pageSize},
		(*pb.ListTenantsResponse).GetTenants)
}

func (c *client) endpoints(ctx context.Context, tenant string, needsAttention bool) iter.Seq2[*pb.Endpoint, error] {
	request := &pb.ListEndpointsRequest{TenantId: tenant, NeedsAttention: needsAttention, PageSize: pageSize}
	return paging.All(ctx, c.admin.ListEndpoints, request, (*pb.ListEndpointsResponse).GetEndpoints)
}

// printList prints items as CSV or a JSON array if --csv or --json is set, and as a table otherwise.
func printList[M proto.Message](c *client, items iter.Seq2[M, error], l output.Layout[M]) error {
	if c.csv {
		return output.PrintCSV(c.out, items)
	}
	if c.json {
		return output.PrintArray(c.out, items)
	}
	return output.PrintTable(c.out, c.errOut, items, l)
}

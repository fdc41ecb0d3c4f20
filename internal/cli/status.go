package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// health is the data that `ringback status` prints. installation is nil unless the caller has the admin key.
type health struct {
	installation   *pb.Status
	lastHour       *pb.Stats
	needsAttention []*pb.Endpoint
}

const maxEndpointsShown = 20

func statusCommand() *cobra.Command {
	cmd := command("status", "Show the health, the backlog and the endpoints that need attention", "ringback status")
	return clientCommand(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
		h, err := c.health(ctx, tenant)
		if err != nil {
			return err
		}
		if c.json {
			err = c.out.JSON(h.asJSON())
		} else {
			h.print(c.out)
		}
		if err == nil && len(h.installation.GetProblems()) > 0 {
			return errors.New("not healthy")
		}
		return err
	}))
}

func (c *client) health(ctx context.Context, tenant string) (h health, err error) {
	caller, err := c.admin.GetCaller(ctx, &pb.GetCallerRequest{})
	if caller.GetAdmin() {
		h.installation, err = c.query.GetStatus(ctx, &pb.GetStatusRequest{})
	}
	if err != nil {
		return h, err
	}
	h.lastHour, err = c.query.GetTenantStats(ctx, &pb.GetTenantStatsRequest{
		TenantId: tenant, Window: durationpb.New(time.Hour),
	})
	// If the installation reports problems, they explain why the history is unavailable, so print them instead.
	if err != nil && len(h.installation.GetProblems()) == 0 {
		return h, err
	}
	h.needsAttention, err = paging.Collect(paging.First(maxEndpointsShown, c.endpoints(ctx, tenant, true)))
	return h, err
}

func (h health) asJSON() map[string]any {
	all := map[string]any{"needs_attention": output.ProtoJSONList(h.needsAttention)}
	if h.installation != nil {
		all["status"] = output.ProtoJSON{Message: h.installation}
	}
	if h.lastHour != nil {
		all["last_hour"] = output.ProtoJSON{Message: h.lastHour}
	}
	return all
}

func (h health) print(out output.Printer) {
	details := output.NewTable(out)
	if s := h.installation; s != nil {
		if len(s.GetProblems()) == 0 {
			details.Add(output.Row{output.Dim("Health"), output.Green("all is well")})
		}
		for _, problem := range s.GetProblems() {
			details.Add(output.Row{output.Dim("Problem"), output.Red(problem)})
		}
		details.AddField("Version", s.GetVersion())
		details.AddField("Dispatchers", fmt.Sprint(s.GetDispatchers()))
		details.AddField("Queues",
			fmt.Sprintf("%d ready, %d behind their endpoints, %d scheduled", s.GetReady(), s.GetInLanes(), s.GetScheduled()))
		details.AddField("History", describe.Count(s.GetHistoryLag(), "message")+" behind")
		details.AddField("Stored", humanize.IBytes(uint64(s.GetStoredBytes())))
		addLargestTenants(details, s.GetLargestTenants())
	} else if h.lastHour != nil {
		details.AddField("Stored", humanize.IBytes(uint64(h.lastHour.GetStoredBytes())))
	}
	if h.lastHour != nil {
		addStats(details, "Last hour", h.lastHour)
	}
	details.Flush()

	if len(h.needsAttention) > 0 {
		out.Linef("\n%s", output.Bold("Needs attention"))
	}
	endpoints := output.NewTable(out)
	for _, e := range h.needsAttention {
		endpoints.Add(output.Row{
			output.Plain(e.GetTenantId() + "/" + e.GetId()), output.State(describe.Health(e)),
			output.Plain(describe.Diagnosis(e, time.Now())),
		})
	}
	endpoints.Flush()
	if len(h.needsAttention) == maxEndpointsShown {
		out.Linef("`ringback endpoints list --needs-attention` lists them all.")
	}
}

func addLargestTenants(details *output.Table, tenants []*pb.TenantStorage) {
	label := "Top tenants"
	for _, tenant := range tenants {
		size := humanize.IBytes(uint64(tenant.GetStoredBytes()))
		if quota := tenant.GetStorageQuota(); quota > 0 {
			size += " of " + humanize.IBytes(uint64(quota))
		}
		details.Add(output.Row{output.Dim(label), output.Plain(tenant.GetTenantId() + ": " + size)})
		label = ""
	}
}

func addStats(details *output.Table, period string, stats *pb.Stats) {
	backlog := describe.Count(stats.GetBacklog(), "delivery")
	if stats.GetBacklog() > 0 {
		backlog += ", the oldest for " + describe.ApproxDuration(stats.GetBacklogAge().AsDuration())
	}
	details.AddField("Backlog", backlog)
	attempts := describe.Count(stats.GetAttempts(), "attempt")
	if stats.GetAttempts() > 0 {
		attempts += fmt.Sprintf(", %s succeeded, %s on average", describe.Percent(stats.GetSuccessRate()),
			describe.ApproxDuration(stats.GetMeanLatency().AsDuration()))
	}
	details.AddField(period, attempts)
}

func statsCommand() *cobra.Command {
	cmd := command("stats [ENDPOINT]", "Show attempts, failures and response times over time",
		"ringback stats billing --window 7d --step 1d")
	f := newFieldFlags(cmd)
	f.text("window", "window", "how far back to look, a `duration`; 24h by default")
	f.text("step", "step", "the `duration` of one line, a multiple of 5m")
	addCSVFlag(cmd)
	return clientCommand(cmd, func(ctx context.Context, c *client, args []string) error {
		request := &pb.GetTenantStatsRequest{}
		if err := f.fill(request); err != nil {
			return err
		}
		stats, err := c.stats(ctx, request, args)
		if err != nil {
			return err
		}
		if c.csv {
			return output.PrintCSV(c.out, paging.Slice(stats.GetBuckets()))
		}
		if c.json {
			return c.out.JSON(stats)
		}
		steps := output.NewTable(c.out)
		steps.Add(output.Headings("FROM,ATTEMPTS,FAILED,MEAN,LONGEST"))
		for _, b := range stats.GetBuckets() {
			line := output.Row{
				output.Plain(describe.Time(b.GetStart().AsTime())), output.Plain(fmt.Sprint(b.GetAttempts())),
				output.Plain(fmt.Sprint(b.GetFailures())),
			}
			if b.GetAttempts() > 0 {
				line = append(line, output.Plain(describe.ApproxDuration(b.GetMeanLatency().AsDuration())),
					output.Plain(describe.ApproxDuration(b.GetMaxLatency().AsDuration())))
			}
			steps.Add(line)
		}
		steps.Flush()
		c.out.Linef("")
		details := output.NewTable(c.out)
		addStats(details, "In all", stats)
		details.Flush()
		return nil
	})
}

func (c *client) stats(
	ctx context.Context, request *pb.GetTenantStatsRequest, endpoint []string,
) (_ *pb.Stats, err error) {
	if len(endpoint) == 0 {
		request.TenantId, err = c.scope(ctx)
		if err != nil {
			return nil, err
		}
		return c.query.GetTenantStats(ctx, request)
	}
	tenant, err := c.tenant(ctx)
	if err != nil {
		return nil, err
	}
	return c.query.GetEndpointStats(ctx, &pb.GetEndpointStatsRequest{
		TenantId: tenant, Id: endpoint[0], Window: request.GetWindow(), Step: request.GetStep(),
	})
}

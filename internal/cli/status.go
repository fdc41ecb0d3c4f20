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
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A health is what `status` reports. Only the admin key sees the installation's.
type health struct {
	installation *pb.Status
	lastHour     *pb.Stats
	troubled     []*pb.Endpoint
}

const troubledShown = 20

func statusCommand() *cobra.Command {
	cmd := command("status", "Show the health, the backlog and the endpoints that need attention", "ringback status")
	return remote(cmd, inScope(func(ctx context.Context, c *client, tenant string, _ []string) error {
		h, err := c.health(ctx, tenant)
		if err != nil {
			return err
		}
		if c.json {
			err = c.out.json(h.asJSON())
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
	h.lastHour, err = c.query.GetTenantStats(ctx, &pb.GetTenantStatsRequest{TenantId: tenant, Window: durationpb.New(time.Hour)})
	if err != nil && len(h.installation.GetProblems()) == 0 { // Else the problems say why the history is away.
		return h, err
	}
	h.troubled, err = paging.Collect(paging.First(troubledShown, c.endpoints(ctx, tenant, true)))
	return h, err
}

func (h health) asJSON() map[string]any {
	all := map[string]any{"needs_attention": asJSON(h.troubled)}
	if h.installation != nil {
		all["status"] = apiJSON{h.installation}
	}
	if h.lastHour != nil {
		all["last_hour"] = apiJSON{h.lastHour}
	}
	return all
}

func (h health) print(out printer) {
	facts := table{out: out}
	if s := h.installation; s != nil {
		if len(s.GetProblems()) == 0 {
			facts.add(row{dim("Health"), green("all is well")})
		}
		for _, problem := range s.GetProblems() {
			facts.add(row{dim("Problem"), red(problem)})
		}
		facts.fact("Version", s.GetVersion())
		facts.fact("Dispatchers", fmt.Sprint(s.GetDispatchers()))
		facts.fact("Queues", fmt.Sprintf("%d ready, %d behind their endpoints, %d scheduled", s.GetReady(), s.GetInLanes(), s.GetScheduled()))
		facts.fact("History", describe.Count(s.GetHistoryLag(), "message")+" behind")
		facts.fact("Stored", humanize.IBytes(uint64(s.GetStoredBytes())))
	}
	if h.lastHour != nil {
		statFacts(&facts, "Last hour", h.lastHour)
	}
	facts.flush()

	if len(h.troubled) > 0 {
		out.say("\n%s", bold("Needs attention"))
	}
	endpoints := table{out: out}
	for _, e := range h.troubled {
		endpoints.add(row{plain(e.GetTenantId() + "/" + e.GetId()), byState(describe.Health(e)), plain(describe.Diagnosis(e, time.Now()))})
	}
	endpoints.flush()
	if len(h.troubled) == troubledShown {
		out.say("`ringback endpoints list --needs-attention` lists them all.")
	}
}

func statFacts(facts *table, period string, stats *pb.Stats) {
	backlog := describe.Count(stats.GetBacklog(), "delivery")
	if stats.GetBacklog() > 0 {
		backlog += ", the oldest for " + describe.ApproxDuration(stats.GetBacklogAge().AsDuration())
	}
	facts.fact("Backlog", backlog)
	attempts := describe.Count(stats.GetAttempts(), "attempt")
	if stats.GetAttempts() > 0 {
		attempts += fmt.Sprintf(", %s succeeded, %s on average", describe.Percent(stats.GetSuccessRate()), describe.ApproxDuration(stats.GetMeanLatency().AsDuration()))
	}
	facts.fact(period, attempts)
}

func statsCommand() *cobra.Command {
	cmd := command("stats [ENDPOINT]", "Show attempts, failures and response times over time", "ringback stats billing --window 7d --step 1d")
	f := newForm(cmd)
	f.text("window", "window", "how far back to look, a `duration`; 24h by default")
	f.text("step", "step", "the `duration` of one line, a multiple of 5m")
	return remote(cmd, func(ctx context.Context, c *client, args []string) error {
		request := &pb.GetTenantStatsRequest{}
		if err := f.fill(request); err != nil {
			return err
		}
		stats, err := c.stats(ctx, request, args)
		if err != nil {
			return err
		}
		if c.json {
			return c.out.json(stats)
		}
		steps := table{out: c.out}
		steps.add(headings("FROM,ATTEMPTS,FAILED,MEAN,LONGEST"))
		for _, b := range stats.GetBuckets() {
			line := row{plain(describe.Time(b.GetStart().AsTime())), plain(fmt.Sprint(b.GetAttempts())), plain(fmt.Sprint(b.GetFailures()))}
			if b.GetAttempts() > 0 {
				line = append(line, plain(describe.ApproxDuration(b.GetMeanLatency().AsDuration())), plain(describe.ApproxDuration(b.GetMaxLatency().AsDuration())))
			}
			steps.add(line)
		}
		steps.flush()
		c.out.say("")
		facts := table{out: c.out}
		statFacts(&facts, "In all", stats)
		facts.flush()
		return nil
	})
}

func (c *client) stats(ctx context.Context, request *pb.GetTenantStatsRequest, endpoint []string) (_ *pb.Stats, err error) {
	if len(endpoint) == 0 {
		if request.TenantId, err = c.scope(ctx); err != nil {
			return nil, err
		}
		return c.query.GetTenantStats(ctx, request)
	}
	tenant, err := c.tenant(ctx)
	if err != nil {
		return nil, err
	}
	return c.query.GetEndpointStats(ctx, &pb.GetEndpointStatsRequest{TenantId: tenant, Id: endpoint[0], Window: request.GetWindow(), Step: request.GetStep()})
}

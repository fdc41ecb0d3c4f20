package lookup

import (
	"context"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Stats returns the scope's backlog and its attempt totals over the window that ends now, divided into steps. step must
// be a multiple of history.BucketWidth.
func (r *Reader) Stats(ctx context.Context, of history.Scope, window, step time.Duration) (*pb.Stats, error) {
	of.Tenant = scope(of.Tenant)
	return readComplete(ctx, r, of.Tenant, func() (*pb.Stats, error) { return r.stats(ctx, of, window, step) })
}

func (r *Reader) stats(ctx context.Context, of history.Scope, window, step time.Duration) (*pb.Stats, error) {
	backlog, oldest, err := r.history.Backlog(ctx, of)
	if err != nil {
		return nil, err
	}
	now := r.log.Now()
	start := time.Unix(0, now.Add(-window).UnixNano()/int64(step)*int64(step))
	buckets, err := r.history.Buckets(ctx, of, start)
	if err != nil {
		return nil, err
	}

	var all history.Totals
	steps := make([]history.Totals, now.Sub(start)/step+1)
	for _, bucket := range buckets {
		i := min(int(bucket.Start.Sub(start)/step), len(steps)-1) // A dispatcher's clock may be ahead.
		all, steps[i] = all.Plus(bucket.Totals), steps[i].Plus(bucket.Totals)
	}
	stats := &pb.Stats{Backlog: backlog, Attempts: all.Count, Failures: all.Failures, MeanLatency: mean(all)}
	if backlog > 0 {
		stats.BacklogAge = durationpb.New(max(now.Sub(oldest), 0))
	}
	if all.Count > 0 {
		stats.SuccessRate = float64(all.Count-all.Failures) / float64(all.Count)
	}
	for i, totals := range steps {
		stats.Buckets = append(stats.Buckets, &pb.StatsBucket{
			Start:    timestamppb.New(start.Add(time.Duration(i) * step)),
			Attempts: totals.Count, Failures: totals.Failures,
			MeanLatency: mean(totals), MaxLatency: durationpb.New(totals.Longest),
		})
	}
	return stats, nil
}

func mean(t history.Totals) *durationpb.Duration {
	return durationpb.New(t.Total / time.Duration(max(t.Count, 1)))
}

// TenantTotals returns the backlog of each tenant, and its attempts since the start of the hour that contains from.
func (r *Reader) TenantTotals(
	ctx context.Context, tenants []id.UID, from time.Time,
) (map[id.UID]history.TenantTotals, error) {
	return readComplete(ctx, r, history.AllTenants, func() (map[id.UID]history.TenantTotals, error) {
		return r.history.TenantTotals(ctx, tenants, from)
	})
}

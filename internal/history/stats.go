package history

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// BucketWidth is the length of the intervals in which attempts are counted.
const BucketWidth = 5 * time.Minute

// Totals holds the counts and durations of a set of attempts.
type Totals struct {
	Count, Failures int64
	Total, Longest  time.Duration
}

// Plus returns the combined totals of t and other.
func (t Totals) Plus(other Totals) Totals {
	return Totals{t.Count + other.Count, t.Failures + other.Failures, t.Total + other.Total, max(t.Longest, other.Longest)}
}

// A Bucket holds the totals of the attempts that started in [Start, Start+BucketWidth).
type Bucket struct {
	Start time.Time
	Totals
}

// A Scope selects what statistics cover: one endpoint, a whole tenant if Endpoint is zero, or everything if Tenant is
// zero too.
type Scope struct {
	Tenant, Endpoint id.UID
	EndpointID       string
}

// Buckets returns the scope's non-empty buckets that start at or after from. For AllTenants the result is unordered and
// may hold one bucket per shard for the same start time.
func (h *History) Buckets(ctx context.Context, scope Scope, from time.Time) ([]Bucket, error) {
	prefix := buckets.uid(scope.Tenant).uid(scope.Endpoint)
	span := prefix.span()
	span.From = prefix.time(max(from.UnixNano(), h.retentionCutoff().Time().Truncate(BucketWidth).UnixNano(), 0)).String()
	return readShards(h, scope.Tenant, func(shard packed.Map) ([]Bucket, error) {
		entries, err := shard.First(ctx, span, math.MaxInt)
		found := make([]Bucket, len(entries))
		for i := 0; i < len(entries) && err == nil; i++ {
			found[i].Start = time.Unix(0, int64(lastNumber(entries[i].Key))).UTC()
			found[i].Totals, err = decodeTotals(entries[i].Value)
		}
		return found, err
	})
}

// Backlog returns the number of pending deliveries in the scope and the creation time of the oldest.
func (h *History) Backlog(ctx context.Context, scope Scope) (count int64, oldest time.Time, err error) {
	k := backlogs.uid(scope.Tenant).uid(scope.Endpoint).String()
	perShard, err := readShards(h, scope.Tenant, func(shard packed.Map) ([]Totals, error) {
		values, err := shard.Begin().Get(ctx, k)
		if err != nil {
			return nil, fmt.Errorf("read backlog: %w", err)
		}
		totals, err := decodeTotals(values[k])
		return []Totals{totals}, err
	})
	for _, totals := range perShard {
		count += totals.Count
	}
	if count == 0 || err != nil {
		return 0, time.Time{}, err
	}

	filter := Filter{
		Tenant: scope.Tenant, States: []pb.DeliveryState{pb.DeliveryState_DELIVERY_STATE_PENDING}, OldestFirst: true,
	}
	if scope.Endpoint != 0 {
		filter.Endpoint, filter.EndpointIDs = scope.Endpoint, []string{scope.EndpointID}
	}
	first, err := h.List(ctx, filter, 1)
	if len(first) == 0 {
		return 0, time.Time{}, err
	}
	return count, first[0].ID.Time(), nil
}

// A totalsKey identifies an endpoint's backlog counter or one of its buckets.
type totalsKey struct {
	table            table
	tenant, endpoint id.UID
	start            int64
}

func (t totalsKey) String() string {
	k := t.table.uid(t.tenant).uid(t.endpoint)
	if t.table == buckets {
		k = k.time(t.start)
	}
	return k.String()
}

// countBacklog adds d to its endpoint's backlog if d is pending. With sign -1 it subtracts d.
func (c *change) countBacklog(d *Delivery, sign int64) {
	if d.State() == pb.DeliveryState_DELIVERY_STATE_PENDING {
		k := totalsKey{table: backlogs, tenant: d.Tenant, endpoint: d.Endpoint}
		c.totalsByKey[k] = c.totalsByKey[k].Plus(Totals{Count: sign})
	}
}

// countAttempt adds an attempt to its bucket, or subtracts it if sign is -1. A bucket is deleted when its count reaches
// zero, so buckets need no separate pruning.
func (c *change) countAttempt(d *Delivery, attempt Attempt, sign int64) {
	if !d.hasOrigin() {
		return
	}
	duration := time.Duration(sign) * attempt.Duration
	totals := Totals{Count: sign, Total: duration, Longest: duration}
	if !attempt.Succeeded {
		totals.Failures = sign
	}
	k := totalsKey{buckets, d.Tenant, d.Endpoint, attempt.Time - attempt.Time%int64(BucketWidth)}
	c.totalsByKey[k] = c.totalsByKey[k].Plus(totals)
}

// writeTotals adds the amounts collected for each endpoint to the stored totals of the endpoint, its tenant and the
// shard, and to the tenant's hourly totals.
func (c *change) writeTotals(ctx context.Context) error {
	sums := map[string]Totals{}
	var keys []string
	add := func(name string, totals Totals) {
		sum, ok := sums[name]
		sums[name] = sum.Plus(totals)
		if !ok {
			keys = append(keys, name)
		}
	}
	for k, totals := range c.totalsByKey {
		if k.table == buckets {
			hour := tenantHours.key().time(k.start - k.start%int64(time.Hour)).uid(k.tenant)
			add(hour.String(), Totals{Count: totals.Count, Failures: totals.Failures})
		}
		for _, scope := range [][2]id.UID{{k.tenant, k.endpoint}, {k.tenant, 0}, {AllTenants, 0}} {
			k.tenant, k.endpoint = scope[0], scope[1]
			add(k.String(), totals)
		}
	}
	values, err := c.tx.Get(ctx, keys...)
	if err != nil {
		return fmt.Errorf("read totals: %w", err)
	}
	for k, added := range sums {
		stored, err := decodeTotals(values[k])
		if err != nil {
			return fmt.Errorf("decode totals: %w", err)
		}
		if sum := stored.Plus(added); sum.Count > 0 {
			c.tx.Put(k, sum.encode())
		} else {
			c.tx.Delete(k)
		}
	}
	return nil
}

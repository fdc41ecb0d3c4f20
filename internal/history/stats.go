package history

import (
	"context"
	"math"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// BucketWidth is the step of time in which attempts are counted.
const BucketWidth = 5 * time.Minute

// A Tally sums up attempts.
type Tally struct {
	Count, Failures int64
	Total, Longest  time.Duration
}

// Plus is the tally of both.
func (t Tally) Plus(other Tally) Tally {
	return Tally{t.Count + other.Count, t.Failures + other.Failures, t.Total + other.Total, max(t.Longest, other.Longest)}
}

// A Bucket is attempts that began within BucketWidth of Start.
type Bucket struct {
	Start time.Time
	Tally
}

// A Scope is an endpoint; or, without one, a tenant; or, without that, everything.
type Scope struct {
	Tenant, Endpoint id.UID
	EndpointID       string
}

// Buckets returns the scope's buckets that start at from or later, and are not empty. Those of AllTenants come in no
// order, and one start may come more than once.
func (h *History) Buckets(ctx context.Context, scope Scope, from time.Time) ([]Bucket, error) {
	prefix := buckets.uid(scope.Tenant).uid(scope.Endpoint)
	span := prefix.span()
	span.From = prefix.time(max(from.UnixNano(), h.horizon().Time().Truncate(BucketWidth).UnixNano(), 0)).String()
	return gather(h, scope.Tenant, func(part packed.Map) ([]Bucket, error) {
		entries, err := part.First(ctx, span, math.MaxInt)
		found := make([]Bucket, len(entries))
		for i := 0; i < len(entries) && err == nil; i++ {
			found[i].Start = time.Unix(0, int64(lastNumber(entries[i].Key))).UTC()
			found[i].Tally, err = decodeTally(entries[i].Value)
		}
		return found, err
	})
}

// Backlog counts the scope's pending deliveries, and says when the oldest was made.
func (h *History) Backlog(ctx context.Context, scope Scope) (count int64, oldest time.Time, err error) {
	k := backlogs.uid(scope.Tenant).uid(scope.Endpoint).String()
	tallies, err := gather(h, scope.Tenant, func(part packed.Map) ([]Tally, error) {
		values, err := part.Begin().Get(ctx, k)
		if err != nil {
			return nil, err
		}
		tally, err := decodeTally(values[k])
		return []Tally{tally}, err
	})
	for _, tally := range tallies {
		count += tally.Count
	}
	if count == 0 || err != nil {
		return 0, time.Time{}, err
	}

	filter := Filter{Tenant: scope.Tenant, States: []pb.DeliveryState{pb.DeliveryState_DELIVERY_STATE_PENDING}, OldestFirst: true}
	if scope.Endpoint != 0 {
		filter.Endpoint, filter.EndpointIDs = scope.Endpoint, []string{scope.EndpointID}
	}
	first, err := h.List(ctx, filter, 1)
	if len(first) == 0 {
		return 0, time.Time{}, err
	}
	return count, first[0].ID.Time(), nil
}

// A tallyKey names an endpoint's backlog, or one of its buckets.
type tallyKey struct {
	table            table
	tenant, endpoint id.UID
	start            int64
}

func (t tallyKey) String() string {
	k := t.table.uid(t.tenant).uid(t.endpoint)
	if t.table == buckets {
		k = k.time(t.start)
	}
	return k.String()
}

// tallyBacklog counts d in, if it is pending, or with the sign -1 out again.
func (c *change) tallyBacklog(d *Delivery, sign int64) {
	if d.State() == pb.DeliveryState_DELIVERY_STATE_PENDING {
		k := tallyKey{table: backlogs, tenant: d.Tenant, endpoint: d.Endpoint}
		c.tallies[k] = c.tallies[k].Plus(Tally{Count: sign})
	}
}

// tallyAttempt does the same for an attempt. A bucket so goes with the last of its attempts, and needs no pruning.
func (c *change) tallyAttempt(d *Delivery, attempt Attempt, sign int64) {
	if !d.known() {
		return
	}
	duration := time.Duration(sign) * attempt.Duration
	tally := Tally{Count: sign, Total: duration, Longest: duration}
	if !attempt.Succeeded {
		tally.Failures = sign
	}
	k := tallyKey{buckets, d.Tenant, d.Endpoint, attempt.Time - attempt.Time%int64(BucketWidth)}
	c.tallies[k] = c.tallies[k].Plus(tally)
}

// settleTallies adds what was counted for each endpoint to its own tally, its tenant's and the part's.
func (c *change) settleTallies(ctx context.Context) error {
	sums := map[string]Tally{}
	var keys []string
	for k, tally := range c.tallies {
		for _, scope := range [][2]id.UID{{k.tenant, k.endpoint}, {k.tenant, 0}, {AllTenants, 0}} {
			k.tenant, k.endpoint = scope[0], scope[1]
			name := k.String()
			sum, ok := sums[name]
			if sums[name] = sum.Plus(tally); !ok {
				keys = append(keys, name)
			}
		}
	}
	values, err := c.tx.Get(ctx, keys...)
	if err != nil {
		return err
	}
	for k, added := range sums {
		had, err := decodeTally(values[k])
		if err != nil {
			return err
		}
		if sum := had.Plus(added); sum.Count > 0 {
			c.tx.Put(k, sum.encode())
		} else {
			c.tx.Delete(k)
		}
	}
	return nil
}

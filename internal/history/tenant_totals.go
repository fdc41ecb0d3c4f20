package history

import (
	"context"
	"fmt"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

// TenantTotals holds a tenant's backlog, and the numbers of its recent attempts and failures.
type TenantTotals struct{ Backlog, Attempts, Failures int64 }

// TenantTotals returns the totals of each of the tenants. It counts the attempts since the start of the hour that
// contains from. It reads at most one entry for each tenant and hour, however many endpoints and attempts there are.
func (h *History) TenantTotals(ctx context.Context, tenants []id.UID, from time.Time) (map[id.UID]TenantTotals, error) {
	found, backlogKeys := make(map[id.UID]TenantTotals, len(tenants)), map[int][]string{}
	for _, tenant := range tenants {
		shard := h.shard(tenant).Shard
		found[tenant], backlogKeys[shard] = TenantTotals{}, append(backlogKeys[shard], backlogs.uid(tenant).uid(0).String())
	}
	for number, keys := range backlogKeys {
		shard := packed.Map{Store: h.store, Shard: number}
		values, err := shard.Begin().Get(ctx, keys...)
		if err != nil {
			return nil, fmt.Errorf("read backlogs: %w", err)
		}
		for key, value := range values {
			backlog, err := decodeTotals(value)
			if err != nil {
				return nil, fmt.Errorf("decode backlog: %w", err)
			}
			found[id.UID(lastNumber(key[:len(key)-8]))] = TenantTotals{Backlog: backlog.Count}
		}
		if err := addHours(ctx, shard, from, found); err != nil {
			return nil, fmt.Errorf("read hourly totals: %w", err)
		}
	}
	return found, nil
}

// addHours adds the shard's hourly totals to those of the tenants that are in sums.
func addHours(ctx context.Context, shard packed.Map, from time.Time, sums map[id.UID]TenantTotals) error {
	const blocksPerRead = 256
	span := tenantHours.key().span()
	span.From = tenantHours.key().time(from.Truncate(time.Hour).UnixNano()).String()
	for {
		runs, err := shard.Scan(ctx, []packed.Span{span}, false, blocksPerRead)
		if err != nil {
			return err
		}
		entries := runs[0].Entries
		for _, entry := range entries {
			hour, err := decodeTotals(entry.Value)
			if err != nil {
				return err
			}
			tenant := id.UID(lastNumber(entry.Key))
			if sum, ok := sums[tenant]; ok {
				sums[tenant] = TenantTotals{sum.Backlog, sum.Attempts + hour.Count, sum.Failures + hour.Failures}
			}
		}
		if !runs[0].More {
			return nil
		}
		span.From = packed.Next(entries[len(entries)-1].Key)
	}
}

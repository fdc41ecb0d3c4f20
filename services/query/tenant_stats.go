package query

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// ListTenantStats implements pb.QueryServiceServer. Its page cursor holds the number of tenants on earlier pages.
func (s *Service) ListTenantStats(
	ctx context.Context, req *pb.ListTenantStatsRequest,
) (*pb.ListTenantStatsResponse, error) {
	if _, known := pb.TenantOrder_name[int32(req.GetOrderBy())]; !known {
		return nil, apierr.Invalid("order_by",
			"%v is not an order: use failure_rate, backlog or stored_bytes", req.GetOrderBy())
	}
	pager := newPager(req.GetSearch(), req.GetOrderBy())
	size, sizeErr := api.PageSize(req.GetPageSize())
	cursor, cursorErr := pager.cursor(req.GetPageToken())
	if err := cmp.Or(sizeErr, cursorErr, s.config.Registry.Sync(ctx)); err != nil {
		return nil, err
	}
	all, err := s.tenantStats(ctx, req.GetSearch())
	if err != nil {
		return nil, err
	}
	slices.SortFunc(all, func(a, b *pb.TenantStats) int { return compareTenants(req.GetOrderBy(), a, b) })

	first := int(min(binary.BigEndian.Uint64(cursor[:]), uint64(len(all))))
	end := min(first+size, len(all))
	page := &pb.ListTenantStatsResponse{Tenants: all[first:end]}
	if end < len(all) {
		binary.BigEndian.PutUint64(cursor[:], uint64(end))
		page.NextPageToken = pager.token(cursor)
	}
	return page, nil
}

// tenantStats returns the figures of the tenants that match a search.
func (s *Service) tenantStats(ctx context.Context, search string) ([]*pb.TenantStats, error) {
	tenants := s.config.Registry.SearchTenants(search)
	uids := make([]id.UID, len(tenants))
	for i, tenant := range tenants {
		uids[i] = tenant.UID
	}
	totals, err := s.config.History.TenantTotals(ctx, uids, time.Now().Add(-defaultWindow))
	if err != nil {
		return nil, fmt.Errorf("read totals of tenants: %w", err)
	}
	all, stored := make([]*pb.TenantStats, len(tenants)), s.storedBytesByTenant()
	for i, tenant := range tenants {
		t := totals[tenant.UID]
		all[i] = &pb.TenantStats{
			TenantId: tenant.GetId(), Name: tenant.GetName(), Backlog: t.Backlog, Attempts: t.Attempts, Failures: t.Failures,
			FailureRate: float64(t.Failures) / float64(max(t.Attempts, 1)), StoredBytes: stored[tenant.UID],
		}
	}
	return all, nil
}

// compareTenants sorts the worst tenant first.
func compareTenants(order pb.TenantOrder, a, b *pb.TenantStats) int {
	byBacklog, byBytes := cmp.Compare(b.GetBacklog(), a.GetBacklog()), cmp.Compare(b.GetStoredBytes(), a.GetStoredBytes())
	var first int
	switch order {
	case pb.TenantOrder_TENANT_ORDER_BACKLOG:
		first = byBacklog
	case pb.TenantOrder_TENANT_ORDER_STORED_BYTES:
		first = byBytes
	}
	return cmp.Or(first, cmp.Compare(b.GetFailureRate(), a.GetFailureRate()), byBacklog, byBytes,
		strings.Compare(a.GetTenantId(), b.GetTenantId()))
}

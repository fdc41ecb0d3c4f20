package query

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// maxHealthyStorage is a little below the ratio at which the fair-share rule starts to reject a tenant's events.
	maxHealthyStorage = 0.85
	largestTenants    = 10
)

// storedBytesByTenant returns the stored bytes of all tenants that have any. The caller must not change the map.
func (s *Service) storedBytesByTenant() map[id.UID]int64 { return s.config.Usage.Totals().Bytes }

// storedBytes returns what one tenant has stored, or what all of them have for id.System.
func (s *Service) storedBytes(tenant id.UID) int64 {
	all := s.storedBytesByTenant()
	if tenant != id.System {
		return all[tenant]
	}
	var total int64
	for _, bytes := range all {
		total += bytes
	}
	return total
}

// diskProblems returns a sentence for each broker whose disk is full or has failed. It needs no response from NATS.
func (s *Service) diskProblems() []string {
	var problems []string
	for _, problem := range s.config.Broker.DiskProblems() {
		problems = append(problems, describe.Sentence(problem))
	}
	return problems
}

// addStorage fills in the storage figures of status, and adds any problem with the storage limits.
func (s *Service) addStorage(ctx context.Context, status *pb.Status) {
	for uid, bytes := range s.storedBytesByTenant() {
		if tenant := s.config.Registry.TenantByUID(uid); tenant != nil {
			status.LargestTenants = append(status.LargestTenants, &pb.TenantStorage{
				TenantId: tenant.GetId(), StoredBytes: bytes, StorageQuota: tenant.GetStorageQuota(),
			})
		}
	}
	slices.SortFunc(status.GetLargestTenants(), func(a, b *pb.TenantStorage) int {
		return cmp.Or(cmp.Compare(b.GetStoredBytes(), a.GetStoredBytes()), cmp.Compare(a.GetTenantId(), b.GetTenantId()))
	})
	status.LargestTenants = status.GetLargestTenants()[:min(len(status.GetLargestTenants()), largestTenants)]

	storage, err := s.config.Broker.Storage(ctx)
	status.StoredBytes = storage.Used
	var problem string
	switch {
	case err != nil:
		problem = fmt.Sprintf("The size of the storage is unknown: %v.", err)
	case storage.Exhausted:
		problem = "Storage is full, so events are refused and deliveries wait. Free some space, or add more."
	case storage.Free <= 0:
		problem = "Storage is full, so events are refused, except those of tenants that have little stored."
	case storage.Ratio > maxHealthyStorage:
		problem = fmt.Sprintf("Storage is %.0f%% full. The largest tenants' events are refused first.", 100*storage.Ratio)
	default:
		return
	}
	status.Problems = append(status.Problems, problem)
}

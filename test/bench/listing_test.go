package bench

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/history/postgres/postgrestest"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func listingInPostgres(events int) func(*testing.B) func() sample {
	return func(b *testing.B) func() sample {
		return listing(events, harness.Set("postgres-url", postgrestest.Start(b).NewDatabase(b).URL))(b)
	}
}

// listing returns a run that times the ListDeliveries RPC with each filter in turn, once all deliveries have finished.
func listing(events int, options ...harness.Option) func(*testing.B) func() sample {
	return func(b *testing.B) func() sample {
		l := load{callers: 4, types: 10, size: 64, batch: 250}
		r := newTestbed(b, harness.Up(b, options...)).withTenant(ok, l)
		began := time.Now()
		_, err := r.caller.publishN(b.Context(), l, scaled(events))
		require.NoError(b, err)
		r.awaitIdle()
		filled := time.Since(began)
		return func() sample {
			took := make([]float64, 500)
			for i := range took {
				page := &pb.ListDeliveriesRequest{TenantId: r.tenant.ID,
					Until: timestamppb.New(began.Add(filled/5 + rand.N(filled*4/5)))}
				switch i % 4 {
				case 1:
					page.EndpointIds = []string{typeName(i%l.types) + "-0"}
				case 2:
					page.Type = typeName(i % l.types)
				case 3:
					page.States = []pb.DeliveryState{harness.Delivered}
				}
				asked := time.Now()
				reply, err := r.tenant.API.ListDeliveries(b.Context(), page)
				took[i] = time.Since(asked).Seconds()
				require.NoError(b, err)
				require.NotEmpty(b, reply.GetDeliveries())
			}
			slices.Sort(took)
			return sample{median: took[len(took)/2], p99: took[len(took)*99/100]}
		}
	}
}

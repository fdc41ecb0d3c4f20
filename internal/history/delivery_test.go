package history

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The times come from a small range, so that most cases contain ties.
func TestAnyOrderAndAnyRepeatsGiveOneOutcome(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 7))
	for range 5000 {
		var inOrder, shuffled Delivery
		var records []*storedpb.Record
		succeeded := false
		for range 1 + random.IntN(6) {
			r := &storedpb.Record{
				Time: random.Int64N(3), State: pb.DeliveryState(random.IntN(8)), NextAttemptAt: random.Int64N(3),
				Reason: storedpb.Reason(random.IntN(3)), Carrier: id.ID{byte(random.IntN(3))}.Bytes(),
				Plan: random.Uint64N(3),
			}
			succeeded = succeeded || r.State == pb.DeliveryState_DELIVERY_STATE_DELIVERED
			inOrder.applyOutcome(outcomeOf(r))
			records = append(records, r)
			records = append(records, records[random.IntN(len(records))])
		}
		for _, i := range random.Perm(len(records)) {
			shuffled.applyOutcome(outcomeOf(records[i]))
		}
		require.Equal(t, inOrder, shuffled, records)
		require.Equal(t, succeeded, inOrder.state == pb.DeliveryState_DELIVERY_STATE_DELIVERED, records)
	}
}

func TestARecoveryReopensEveryStateButDelivered(t *testing.T) {
	const pending, delivered = pb.DeliveryState_DELIVERY_STATE_PENDING, pb.DeliveryState_DELIVERY_STATE_DELIVERED
	for before, want := range map[pb.DeliveryState]pb.DeliveryState{
		pb.DeliveryState_DELIVERY_STATE_EXPIRED:   pending,
		pb.DeliveryState_DELIVERY_STATE_SHELVED:   pending,
		pb.DeliveryState_DELIVERY_STATE_CANCELLED: pending,
		delivered: delivered,
	} {
		var d Delivery
		d.applyOutcome(outcomeOf(&storedpb.Record{Time: 9, State: before}))
		d.applyOutcome(outcomeOf(&storedpb.Record{Time: 1, State: pending, Plan: 5}))
		require.Equal(t, want, d.state, before)
	}
}

func FuzzDecodeDelivery(f *testing.F) {
	f.Add((&Delivery{Tenant: 5, Origin: Origin{Event: id.ID{1}, Type: "t"}, Attempts: 1,
		Last: Attempt{Time: -1}}).encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		if d, err := decodeDelivery(id.ID{2}, value); err == nil {
			again, err := decodeDelivery(d.ID, d.encode())
			require.NoError(t, err)
			require.Equal(t, d, again)
		}
	})
}

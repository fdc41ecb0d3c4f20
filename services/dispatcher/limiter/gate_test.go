package limiter

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// crowd enters until the gate turns a request away.
func crowd(t *testing.T, gate *Gate, claim Claim) (slots []*Slot) {
	for {
		slot, _ := gate.Enter(t.Context(), claim, time.Millisecond)
		if slot == nil {
			return slots
		}
		slots = append(slots, slot)
	}
}

func TestSlowEndpointsLeaveRoomForAHealthyOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := NewGate(NewLocal(), 40)
		var slow []Claim
		for range 50 {
			claim := newClaim(32)
			slot, _ := gate.Enter(t.Context(), claim, 0)
			<-time.After(slowAfter)
			slot.Answered(t.Context(), Nothing)
			slot.Close()
			slow = append(slow, claim)
		}
		out := 0
		for _, claim := range slow {
			out += len(crowd(t, gate, claim))
		}
		require.Equal(t, 30, out)

		healthy := newClaim(32)
		slots := crowd(t, gate, healthy)
		require.Len(t, slots, spares)
		for _, slot := range slots[1:] {
			slot.Answered(t.Context(), Success)
			slot.Close()
		}
		require.Len(t, crowd(t, gate, healthy), 2*(spares-1), "each quick answer earns another")
	})
}

func TestOnlyAQuickEndpointWaitsForTheProcess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, slow, hanging, quick := NewGate(NewLocal(), 20), newClaim(32), newClaim(32), newClaim(32)
		shortage := func(claim Claim) Shortage {
			slot, short := gate.Enter(t.Context(), claim, time.Millisecond)
			require.Nil(t, slot)
			return short
		}
		answer := func(claim Claim, after time.Duration) {
			slot, _ := gate.Enter(t.Context(), claim, 0)
			<-time.After(after)
			slot.Answered(t.Context(), Success)
			slot.Close()
		}
		answer(slow, slowAfter)
		answer(quick, 0)
		crowd(t, gate, hanging)
		require.Len(t, crowd(t, gate, quick), 1)

		require.Equal(t, []Shortage{OfHost, OfHost, OfProcess}, []Shortage{shortage(slow), shortage(hanging), shortage(quick)})
		<-time.After(slowAfter)
		require.Equal(t, OfHost, shortage(quick), "by now everything hangs")
	})
}

// A distant ledger takes its time over each request, as Redis does across a network or for a process that is short of CPU.
type distant struct{ Ledger }

func (d distant) Take(ctx context.Context, claim Claim) (Lease, error) {
	<-time.After(10 * time.Millisecond)
	return d.Ledger.Take(ctx, claim)
}

func TestOnlyALongQueueForTheLedgerIsTheEndpointsOwn(t *testing.T) {
	for queue, want := range map[int]Shortage{longQueue: OfProcess, longQueue + 1: OfEndpoint} {
		synctest.Test(t, func(t *testing.T) {
			gate, claim := NewGate(distant{NewLocal()}, 1024), newClaim(32)
			var requests sync.WaitGroup
			defer requests.Wait()
			for range queue {
				requests.Go(func() {
					slot, _ := gate.Enter(t.Context(), claim, time.Hour)
					slot.Answered(t.Context(), Success)
					slot.Close()
				})
			}
			synctest.Wait()
			_, short := gate.Enter(t.Context(), claim, 15*time.Millisecond) // Meanwhile one of the others has gone.
			require.Equal(t, want, short)
		})
	}
}

func TestRequestsGoInTurnAsSlotsComeFree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, claim := NewGate(NewLocal(), 40), newClaim(1)
		first, order := crowd(t, gate, claim)[0], make(chan int, 5)
		for i := range cap(order) {
			go func() {
				slot, _ := gate.Enter(t.Context(), claim, time.Hour)
				order <- i
				slot.Close()
			}()
			synctest.Wait()
		}
		began := time.Now()
		first.Close()
		for i := range cap(order) {
			require.Equal(t, i, <-order)
		}
		require.Zero(t, time.Since(began), "nobody has had to poll")
		synctest.Wait()
		require.Empty(t, gate.doors)
		require.Empty(t, gate.hosts)
	})
}

func TestARateIsKeptExactly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, claim, began := NewGate(NewLocal(), 40), newClaim(32), time.Now()
		claim.Rate = 50
		for range 101 {
			slot, _ := gate.Enter(t.Context(), claim, time.Second)
			slot.Close()
		}
		require.Equal(t, 2*time.Second, time.Since(began))
	})
}

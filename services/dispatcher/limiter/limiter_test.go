package limiter

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// acquireAll acquires slots until the limiter denies one.
func acquireAll(t *testing.T, limiter *Limiter, request Request) (slots []*Slot) {
	for {
		slot, _ := limiter.Acquire(t.Context(), request, time.Millisecond)
		if slot == nil {
			return slots
		}
		slots = append(slots, slot)
	}
}

func TestSlowEndpointsLeaveRoomForAHealthyOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter := New(NewLocal(), 40)
		var slow []Request
		for range 50 {
			request := newRequest(32)
			slot, _ := limiter.Acquire(t.Context(), request, 0)
			<-time.After(slowAfter)
			slot.Done(t.Context(), Neutral)
			slot.Close()
			slow = append(slow, request)
		}
		out := 0
		for _, request := range slow {
			out += len(acquireAll(t, limiter, request))
		}
		require.Equal(t, 30, out)

		healthy := newRequest(32)
		slots := acquireAll(t, limiter, healthy)
		require.Len(t, slots, initialReserveTokens)
		for _, slot := range slots[1:] {
			slot.Done(t.Context(), Success)
			slot.Close()
		}
		require.Len(t, acquireAll(t, limiter, healthy), 2*(initialReserveTokens-1), "each quick response earns another token")
	})
}

func TestOnlyAQuickEndpointWaitsForTheProcess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter, slow, hanging, quick := New(NewLocal(), 20), newRequest(32), newRequest(32), newRequest(32)
		bottleneck := func(request Request) Bottleneck {
			slot, short := limiter.Acquire(t.Context(), request, time.Millisecond)
			require.Nil(t, slot)
			return short
		}
		respond := func(request Request, after time.Duration) {
			slot, _ := limiter.Acquire(t.Context(), request, 0)
			<-time.After(after)
			slot.Done(t.Context(), Success)
			slot.Close()
		}
		respond(slow, slowAfter)
		respond(quick, 0)
		acquireAll(t, limiter, hanging)
		require.Len(t, acquireAll(t, limiter, quick), 1)

		require.Equal(t, []Bottleneck{HostBusy, HostBusy, ProcessBusy},
			[]Bottleneck{bottleneck(slow), bottleneck(hanging), bottleneck(quick)})
		<-time.After(slowAfter)
		require.Equal(t, HostBusy, bottleneck(quick), "by now everything hangs")
	})
}

// slowStore takes time to grant each lease, as Redis does across a network or in a process that is short of CPU.
type slowStore struct{ LeaseStore }

func (d slowStore) Acquire(ctx context.Context, request Request) (Lease, error) {
	<-time.After(10 * time.Millisecond)
	return d.LeaseStore.Acquire(ctx, request)
}

func TestOnlyALongQueueForLeasesCountsAsEndpointBusy(t *testing.T) {
	for queue, want := range map[int]Bottleneck{longQueue: ProcessBusy, longQueue + 1: EndpointBusy} {
		synctest.Test(t, func(t *testing.T) {
			limiter, request := New(slowStore{NewLocal()}, 1024), newRequest(32)
			var requests sync.WaitGroup
			defer requests.Wait()
			for range queue {
				requests.Go(func() {
					slot, _ := limiter.Acquire(t.Context(), request, time.Hour)
					slot.Done(t.Context(), Success)
					slot.Close()
				})
			}
			synctest.Wait()
			// One of the other requests gets its slot within this timeout.
			_, short := limiter.Acquire(t.Context(), request, 15*time.Millisecond)
			require.Equal(t, want, short)
		})
	}
}

func TestRequestsGoInTurnAsSlotsComeFree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter, request := New(NewLocal(), 40), newRequest(1)
		first, order := acquireAll(t, limiter, request)[0], make(chan int, 5)
		for i := range cap(order) {
			go func() {
				slot, _ := limiter.Acquire(t.Context(), request, time.Hour)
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
		require.Empty(t, limiter.endpoints)
		require.Empty(t, limiter.hosts)
	})
}

func TestARateIsKeptExactly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter, request, began := New(NewLocal(), 40), newRequest(32), time.Now()
		request.Rate = 50
		for range 101 {
			slot, _ := limiter.Acquire(t.Context(), request, time.Second)
			slot.Close()
		}
		require.Equal(t, 2*time.Second, time.Since(began))
	})
}

func TestEndpointsThatBeginToHangTogetherLeaveRoomForAnotherTenant(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limiter, hanging := New(NewLocal(), 400), newRequest(32)
		hanging.HostCap = 1000
		held := 0
		for range 1000 {
			hanging.Endpoint++
			held += len(acquireAll(t, limiter, hanging))
		}
		require.InDelta(t, 350, held, 2, "the pool, and half of the reserve")
		require.NotEmpty(t, acquireAll(t, limiter, newRequest(32)))
	})
}

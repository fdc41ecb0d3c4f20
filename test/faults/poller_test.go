package faults

import (
	"context"
	"encoding/json"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// poll fetches a tenant's polling endpoint until ctx ends, and adds what it gets to the receiver's record. It lets the
// first lease of some deliveries end. It acknowledges the others before it polls again, so those must never come back.
func (r *receiver) poll(ctx context.Context, tenant *harness.Tenant) {
	for ctx.Err() == nil {
		var response *pb.PollDeliveriesResponse
		retryCall(ctx, func(ctx context.Context) (err error) {
			response, err = tenant.API.PollDeliveries(ctx, &pb.PollDeliveriesRequest{
				TenantId: tenant.ID, Id: polled, Wait: durationpb.New(time.Second), Lease: durationpb.New(time.Second),
			})
			return err
		})
		ack := &pb.AckDeliveriesRequest{TenantId: tenant.ID, Id: polled}
		for _, event := range response.GetEvents() {
			got := request{delivery: event.GetId(), endpoint: polled}
			_ = json.Unmarshal(event.GetData(), &got.body) // The checker reports a body that is not the event's.
			accepted, _ := r.add(got)
			if accepted {
				ack.Ids = append(ack.Ids, event.GetId())
			}
		}
		if len(ack.GetIds()) > 0 {
			retryCall(ctx, func(ctx context.Context) error {
				_, err := tenant.API.AckDeliveries(ctx, ack)
				return err
			})
		}
	}
}

// retryCall repeats a call until it succeeds or ctx ends. If it never succeeds, the run fails with stuck deliveries.
func retryCall(ctx context.Context, call func(context.Context) error) {
	for ctx.Err() == nil {
		attempt, cancel := context.WithTimeout(ctx, callTimeout)
		err := call(attempt)
		cancel()
		if err == nil {
			return
		}
		<-time.After(100 * time.Millisecond)
	}
}

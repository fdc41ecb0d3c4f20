package faults

import (
	"fmt"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// describeQueues lists some pending deliveries and the contents of the work queues, to explain why work is stuck.
func (c *cluster) describeQueues() string {
	const shown = 10
	var text strings.Builder
	pending, err := c.Admin.ListDeliveries(c.t.Context(), &pb.ListDeliveriesRequest{
		TenantId: "-", States: []pb.DeliveryState{harness.Pending}, PageSize: shown,
	})
	fmt.Fprintf(&text, "pending deliveries (error: %v):\n", err)
	for _, d := range pending.GetDeliveries() {
		fmt.Fprintf(&text, "  %s to %s, %d attempts\n", d.GetId(), d.GetEndpointId(), d.GetAttemptCount())
	}
	if c.jetStream == nil {
		return text.String()
	}
	for _, name := range []string{"RINGBACK_LANES", "RINGBACK_RETRIES", "RINGBACK_BATCHES"} {
		stream, err := c.jetStream.Stream(c.t.Context(), name)
		if err != nil {
			continue
		}
		info, err := stream.Info(c.t.Context(), jetstream.WithSubjectFilter(">"))
		if err != nil {
			continue
		}
		fmt.Fprintf(&text, "%s, led by %s, holds %d to %d: %.2000s\n",
			name, info.Cluster.Leader, info.State.FirstSeq, info.State.LastSeq, fmt.Sprint(info.State.Subjects))
		for consumer := range stream.ListConsumers(c.t.Context()).Info() {
			fmt.Fprintf(&text, "  %s, led by %s: acked %d, delivered %d, %d unacked, %d pending, %d waiting\n",
				consumer.Name, consumer.Cluster.Leader, consumer.AckFloor.Stream, consumer.Delivered.Stream,
				consumer.NumAckPending, consumer.NumPending, consumer.NumWaiting)
		}
	}
	return text.String()
}

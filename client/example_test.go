package client_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/client"
	ringback "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The examples need a running `ringback up` with the tenant acme, its address in RINGBACK_GRPC_ADDR, and its admin key
// in RINGBACK_KEY.
func Example() {
	c, err := client.New(client.Config{
		Addr: os.Getenv("RINGBACK_GRPC_ADDR"), Key: os.Getenv("RINGBACK_KEY"), Plaintext: true,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	published, err := c.Publish(context.Background(), "acme", &ringback.Event{
		Type: "invoice.paid", Body: []byte(`{"total": 120}`),
	})
	fmt.Println(status.Code(err), "with", len(published.GetDeliveryIds()), "deliveries")
	// Output: OK with 0 deliveries
}

// With an idempotency key of your own, an event is stored once however often you publish it.
func ExampleClient_Publish() {
	c, err := client.New(client.Config{
		Addr: os.Getenv("RINGBACK_GRPC_ADDR"), Key: os.Getenv("RINGBACK_KEY"), Plaintext: true,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	event := &ringback.Event{Type: "invoice.paid", Body: []byte(`{"total": 120}`), IdempotencyKey: "order-1042/paid"}
	var ids []string
	for range 2 {
		published, err := c.Publish(context.Background(), "acme", event)
		if err != nil {
			fmt.Println(err)
			return
		}
		ids = append(ids, published.GetId())
	}
	fmt.Println("same event:", ids[0] == ids[1])
	// Output: same event: true
}

func ExampleAll() {
	c, err := client.New(client.Config{
		Addr: os.Getenv("RINGBACK_GRPC_ADDR"), Key: os.Getenv("RINGBACK_KEY"), Plaintext: true,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	ctx, request := context.Background(), &ringback.ListTenantsRequest{PageSize: 100}
	for tenant, err := range client.All(ctx, c.Admin.ListTenants, request, (*ringback.ListTenantsResponse).GetTenants) {
		if err != nil {
			fmt.Println(err)
			return
		}
		fmt.Println(tenant.GetId())
	}
	// Output: acme
}

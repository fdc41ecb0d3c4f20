// Command publish sends one event with the Go client.
//
//	RINGBACK_KEY=… go run ./examples/publish -tenant acme -order order-1042
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"

	"github.com/ringback-dev/ringback/client"
	ringback "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:7410", "Ringback's gRPC address")
	tenant := flag.String("tenant", "acme", "the customer")
	order := flag.String("order", "order-1042", "the order that was paid")
	flag.Parse()
	if err := publish(context.Background(), *addr, os.Getenv("RINGBACK_KEY"), *tenant, *order); err != nil {
		log.Fatal(err)
	}
}

func publish(ctx context.Context, addr, key, tenant, order string) error {
	// Share one client among all calls. Leave out Plaintext if the server uses TLS.
	c, err := client.New(client.Config{Addr: addr, Key: key, Plaintext: true})
	if err != nil {
		return err
	}
	defer c.Close()

	published, err := c.Publish(ctx, tenant, &ringback.Event{
		Type:           "invoice.paid",
		Body:           []byte(`{"total": 120, "currency": "EUR"}`),
		Reference:      order,           // An id to search for later.
		IdempotencyKey: order + "/paid", // Optional. It makes a second run of this program harmless.
	})
	if err != nil {
		return err
	}
	fmt.Println("event:", published.GetId(), "deliveries:", published.GetDeliveryIds(),
		"duplicate:", published.GetDuplicate())
	return nil
}

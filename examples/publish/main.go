// Command publish sends one event with the generated gRPC client.
//
//	RINGBACK_KEY=… go run ./examples/publish -tenant acme -order order-1042
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	ringback "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:7410", "Ringback's gRPC address")
	tenant := flag.String("tenant", "acme", "the customer")
	order := flag.String("order", "order-1042", "the order that was paid")
	flag.Parse()
	if err := publish(*addr, os.Getenv("RINGBACK_KEY"), *tenant, *order); err != nil {
		log.Fatal(err)
	}
}

func publish(addr, key, tenant, order string) error {
	// Reuse one connection for all calls. Use credentials.NewTLS if the server is on another machine.
	conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+key)

	published, err := ringback.NewIngestServiceClient(conn).Publish(ctx, &ringback.PublishRequest{
		TenantId: tenant,
		Event: &ringback.Event{
			Type:           "invoice.paid",
			Body:           []byte(`{"total": 120, "currency": "EUR"}`),
			ContentType:    "application/json",
			Reference:      order,           // An id to search for later.
			IdempotencyKey: order + "/paid", // Makes it safe to retry the call after a timeout.
		},
	})
	if err != nil {
		return err
	}
	fmt.Println("event:", published.GetId(), "deliveries:", published.GetDeliveryIds(),
		"duplicate:", published.GetDuplicate())
	return nil
}

package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/app"
	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/cli/listen"
	"github.com/ringback-dev/ringback/internal/cli/output"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	demoNet                = "127.0.0.1/32"
	demoTenant, demoTarget = "demo", "receiver"
	demoType, demoBody     = "invoice.paid", `{"invoice":"2041","total":1250,"currency":"EUR"}`
)

// demo implements `ringback up --demo`. It acts as both producer and receiver to send one event through the Ringback
// that has just started.
type demo struct {
	out     output.Printer
	dataDir string
}

// run runs the demo. The receiver keeps serving until ctx is cancelled.
func (d demo) run(ctx context.Context, up app.Running) error {
	c := &client{
		admin: pb.NewAdminServiceClient(up.API), ingest: pb.NewIngestServiceClient(up.API),
		query: pb.NewQueryServiceClient(up.API), out: d.out,
	}
	ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+up.AdminKey.Reveal())
	secret, published := profile.NewSecret(false).Reveal(), make(chan struct{})
	url, err := d.startReceiver(ctx, secret, published)
	if err != nil {
		return err
	}
	if err := d.createEndpoint(ctx, c, &pb.Endpoint{Id: demoTarget, Url: url, Secret: secret, Policy: &pb.Policy{
		RetryDelays: []*durationpb.Duration{durationpb.New(time.Second), durationpb.New(time.Minute)},
	}}); err != nil {
		return fmt.Errorf("create the demo endpoint: %w", err)
	}
	d.out.Linef("\n%s The tenant %s has an endpoint at %s, which checks signatures and fails once.", output.Bold("1."),
		demoTenant, url)

	eventType, err := d.eventType(ctx, c)
	if err != nil {
		return fmt.Errorf("choose the demo's event type: %w", err)
	}
	event := &pb.Event{Type: eventType, Body: []byte(demoBody), EndpointIds: []string{demoTarget}}
	response, err := c.ingest.Publish(ctx, &pb.PublishRequest{TenantId: demoTenant, Event: event})
	if err == nil {
		d.out.Linef("%s Published %s %s over gRPC, as %s.", output.Bold("2."), eventType, demoBody, response.GetId())
	}
	close(published)
	if err != nil {
		return fmt.Errorf("publish the demo event: %w", err)
	}
	if err := d.follow(ctx, c, response.GetDeliveryIds()[0]); err != nil {
		return err
	}
	return d.printNextSteps(ctx, c, eventType, response.GetDeliveryIds()[0])
}

// eventType returns demoType, with a prefix if the catalogue has a schema for it that the demo's events might not fit.
func (demo) eventType(ctx context.Context, c *client) (string, error) {
	for name := demoType; ; name = "demo." + name {
		entry, err := c.admin.GetEventType(ctx, &pb.GetEventTypeRequest{Name: name})
		if err != nil && status.Code(err) != codes.NotFound {
			return "", err
		}
		if entry.GetSchema() == nil {
			return name, nil
		}
	}
}

// startReceiver starts the demo's receiver and returns its URL. The receiver prints nothing until published is closed,
// which keeps the output in order.
func (d demo) startReceiver(ctx context.Context, secret string, published <-chan struct{}) (url string, err error) {
	report := func(a listen.Arrival) {
		<-published
		verdict := output.Green("its signature is right")
		if len(a.Failed) > 0 {
			verdict = output.Red(strings.Join(a.Failed, "; "))
		}
		d.out.Linef("   The receiver got %s: %s. It responds with %d.", a.Header.Get("webhook-id"), verdict, a.Status)
	}
	handler, err := listen.New(listen.Config{Profile: pb.Profile_PROFILE_STANDARD, Key: secret, Fail: 1, Report: report})
	if err != nil {
		return "", err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", fmt.Errorf("start the demo receiver: %w", err)
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }() // A failure shows up as failed attempts.
	context.AfterFunc(ctx, func() { _ = server.Close() })
	return "http://" + listener.Addr().String() + "/hook", nil
}

// createEndpoint creates the demo's tenant and endpoint. It replaces the endpoint of an earlier demo, whose receiver no
// longer exists.
func (demo) createEndpoint(ctx context.Context, c *client, endpoint *pb.Endpoint) error {
	_, err := c.admin.CreateTenant(ctx, &pb.CreateTenantRequest{Tenant: &pb.Tenant{Id: demoTenant}})
	if status.Code(err) == codes.AlreadyExists {
		_, err = c.admin.DeleteEndpoint(ctx, &pb.DeleteEndpointRequest{TenantId: demoTenant, Id: endpoint.GetId()})
	}
	if err == nil || status.Code(err) == codes.NotFound {
		_, err = c.admin.CreateEndpoint(ctx, &pb.CreateEndpointRequest{TenantId: demoTenant, Endpoint: endpoint})
	}
	return err
}

// follow waits until the delivery is no longer pending, and prints its attempts.
func (d demo) follow(ctx context.Context, c *client, deliveryID string) error {
	for {
		delivery, err := c.query.GetDelivery(ctx, &pb.GetDeliveryRequest{TenantId: demoTenant, Id: deliveryID})
		if err != nil && status.Code(err) != codes.Unavailable { // The history may be being rebuilt.
			return err
		}
		if state := delivery.GetState(); err == nil && state != pb.DeliveryState_DELIVERY_STATE_PENDING {
			attempts, err := c.query.ListAttempts(ctx, &pb.ListAttemptsRequest{TenantId: demoTenant, Id: deliveryID})
			d.out.Linef("%s The history, as query returns it:", output.Bold("3."))
			for _, attempt := range attempts.GetAttempts() {
				c.printAttempt(attempt)
			}
			if err == nil && state != pb.DeliveryState_DELIVERY_STATE_DELIVERED {
				return errors.New("the demo's event did not arrive: " + delivery.GetStateReason())
			}
			d.out.Linef("   %s is %s.", deliveryID, output.State("delivered"))
			return err
		}
		if err := sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
}

func (d demo) printNextSteps(ctx context.Context, c *client, eventType, deliveryID string) error {
	link, err := c.admin.CreateConsoleLink(ctx, &pb.CreateConsoleLinkRequest{
		TenantId: demoTenant, Ttl: durationpb.New(12 * time.Hour),
	})
	if err != nil {
		return err
	}
	d.out.Linef("\n%s, in another terminal. Ringback keeps serving until you press Ctrl-C.\n", output.Bold("Try next"))
	if d.dataDir != config.DefaultDataDir() {
		d.out.Linef("  export RINGBACK_DATA_DIR='%s'", d.dataDir)
	}
	for _, line := range []string{
		"publish -t " + demoTenant + " " + eventType + ` '{"invoice":"2042","total":80}'`,
		"deliveries list",
		"deliveries show " + deliveryID,
		"tail",
	} {
		d.out.Linef("  %s %s", os.Args[0], line)
	}
	d.out.Linef("\nThe console: %s\n", link.GetUrl())
	return nil
}

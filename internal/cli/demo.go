package cli

import (
	"context"
	"errors"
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
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	demoNet                = "127.0.0.1/32"
	demoTenant, demoTarget = "demo", "receiver"
	demoType, demoBody     = "invoice.paid", `{"invoice":"2041","amount":1250,"currency":"EUR"}`
)

// A demo takes one event through a Ringback that has just started, as a producer and a receiver would.
type demo struct {
	out     printer
	dataDir string
}

// run leaves its receiver serving until ctx ends.
func (d demo) run(ctx context.Context, up app.Running) error {
	c := &client{admin: pb.NewAdminServiceClient(up.API), ingest: pb.NewIngestServiceClient(up.API), query: pb.NewQueryServiceClient(up.API), out: d.out}
	ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+up.AdminKey.Reveal())
	secret, published := profile.NewSecret(false).Reveal(), make(chan struct{})
	url, err := d.receive(ctx, secret, published)
	if err != nil {
		return err
	}
	if err := d.enrol(ctx, c, &pb.Endpoint{Id: demoTarget, Url: url, Secret: secret, Policy: &pb.Policy{
		RetryDelays: []*durationpb.Duration{durationpb.New(time.Second), durationpb.New(time.Minute)},
	}}); err != nil {
		return err
	}
	d.out.say("\n%s The tenant %s has an endpoint at %s, which checks signatures and fails once.", bold("1."), demoTenant, url)

	event := &pb.Event{Type: demoType, Body: []byte(demoBody), EndpointIds: []string{demoTarget}}
	answer, err := c.ingest.Publish(ctx, &pb.PublishRequest{TenantId: demoTenant, Event: event})
	if err == nil {
		d.out.say("%s Published %s %s over gRPC, as %s.", bold("2."), demoType, demoBody, answer.GetId())
	}
	if close(published); err != nil {
		return err
	}
	if err := d.follow(ctx, c, answer.GetDeliveryIds()[0]); err != nil {
		return err
	}
	return d.advise(ctx, c, answer.GetDeliveryIds()[0])
}

// receive starts the receiver, which says nothing before speak is closed.
func (d demo) receive(ctx context.Context, secret string, speak <-chan struct{}) (url string, err error) {
	handler, err := listen.New(listen.Config{Profile: pb.Profile_PROFILE_STANDARD, Key: secret, Fail: 1, Report: func(a listen.Arrival) {
		<-speak
		verdict := green("its signature is right")
		if len(a.Failed) > 0 {
			verdict = red(strings.Join(a.Failed, "; "))
		}
		d.out.say("   The receiver got %s: %s. It answers %d.", a.Header.Get("webhook-id"), verdict, a.Status)
	}})
	if err != nil {
		return "", err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }() // If it fails, the attempts show that.
	context.AfterFunc(ctx, func() { _ = server.Close() })
	return "http://" + listener.Addr().String() + "/hook", nil
}

// enrol replaces the endpoint of an earlier demo, whose receiver is gone.
func (demo) enrol(ctx context.Context, c *client, endpoint *pb.Endpoint) error {
	_, err := c.admin.CreateTenant(ctx, &pb.CreateTenantRequest{Tenant: &pb.Tenant{Id: demoTenant}})
	if status.Code(err) == codes.AlreadyExists {
		_, err = c.admin.DeleteEndpoint(ctx, &pb.DeleteEndpointRequest{TenantId: demoTenant, Id: endpoint.GetId()})
	}
	if err == nil || status.Code(err) == codes.NotFound {
		_, err = c.admin.CreateEndpoint(ctx, &pb.CreateEndpointRequest{TenantId: demoTenant, Endpoint: endpoint})
	}
	return err
}

func (d demo) follow(ctx context.Context, c *client, deliveryID string) error {
	for {
		delivery, err := c.query.GetDelivery(ctx, &pb.GetDeliveryRequest{TenantId: demoTenant, Id: deliveryID})
		if err != nil && status.Code(err) != codes.Unavailable { // The history may be being rebuilt.
			return err
		}
		if state := delivery.GetState(); err == nil && state != pb.DeliveryState_DELIVERY_STATE_PENDING {
			attempts, err := c.query.ListAttempts(ctx, &pb.ListAttemptsRequest{TenantId: demoTenant, Id: deliveryID})
			d.out.say("%s The history, as query returns it:", bold("3."))
			for _, attempt := range attempts.GetAttempts() {
				c.printAttempt(attempt)
			}
			if err == nil && state != pb.DeliveryState_DELIVERY_STATE_DELIVERED {
				return errors.New("the demo's event did not arrive: " + delivery.GetStateReason())
			}
			d.out.say("   %s is %s.", deliveryID, byState("delivered"))
			return err
		}
		if err := pause(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
}

func (d demo) advise(ctx context.Context, c *client, deliveryID string) error {
	link, err := c.admin.CreateConsoleLink(ctx, &pb.CreateConsoleLinkRequest{TenantId: demoTenant, Ttl: durationpb.New(12 * time.Hour)})
	if err != nil {
		return err
	}
	d.out.say("\n%s, in another terminal. Ringback keeps serving until you press Ctrl-C.\n", bold("Try next"))
	if d.dataDir != config.DefaultDataDir() {
		d.out.say("  export RINGBACK_DATA_DIR='%s'", d.dataDir)
	}
	for _, line := range []string{
		"publish -t " + demoTenant + " " + demoType + ` '{"invoice":"2042"}'`,
		"deliveries list",
		"deliveries show " + deliveryID,
		"tail",
	} {
		d.out.say("  %s %s", os.Args[0], line)
	}
	d.out.say("\nThe console: %s\n", link.GetUrl())
	return nil
}

package cli

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/listen"
	"github.com/ringback-dev/ringback/internal/cli/output"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// listenPollWait is how long each poll of `ringback listen --poll` waits.
const listenPollWait = 20 * time.Second

// pollListener is `ringback listen --poll`. It takes one event at a time, so no lease runs while another event is sent.
type pollListener struct {
	*client
	tenant, endpoint string
	lease            time.Duration
	forwarder        listen.Forwarder
	// quiet means that the built-in receiver prints the events.
	quiet bool
}

// forwardURL returns the value of --forward as a URL. The scheme, and the host before a port, may be left out.
func forwardURL(text string) (string, error) {
	if !strings.Contains(text, "://") {
		if strings.HasPrefix(text, ":") || strings.Trim(text, "0123456789") == "" {
			text = "localhost:" + strings.TrimPrefix(text, ":")
		}
		text = "http://" + text
	}
	parsed, err := url.Parse(text)
	if err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https" {
		return "", usagef("--forward must be a URL such as http://localhost:3000/webhooks")
	}
	return text, nil
}

// chooseSecret returns the given secret, or else the endpoint's. If the key may not read that, it makes up a new one.
func (p *pollListener) chooseSecret(ctx context.Context, given string) (secret.Text, error) {
	if given != "" {
		if profile.CheckSecret(secret.Text(given)) != nil {
			return "", usagef("--secret must be a whsec_ secret or a whsk_ private key, because --poll signs with it")
		}
		return secret.Text(given), nil
	}
	e, err := p.admin.GetEndpoint(ctx, &pb.GetEndpointRequest{TenantId: p.tenant, Id: p.endpoint})
	if err != nil && status.Code(err) != codes.PermissionDenied {
		return "", err
	}
	if e.GetSecret() != "" {
		return secret.Text(e.GetSecret()), nil
	}
	generated := profile.NewSecret(false)
	if !p.quiet {
		p.errOut.Linef("This key cannot read the endpoint's secret. Give one with --secret, or verify with:\n\n  %s\n",
			generated.Reveal())
	}
	return generated, nil
}

// forwardToReceiver serves the built-in receiver on a free port, and makes it the target until ctx ends.
func (p *pollListener) forwardToReceiver(ctx context.Context, config listen.Config) error {
	receiver, err := listen.New(config)
	if err != nil {
		return usageError{err}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return fmt.Errorf("start the local receiver: %w", err)
	}
	server := &http.Server{Handler: receiver, ReadHeaderTimeout: time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go func() { _ = server.Serve(listener) }() // If it fails, so do the requests to it.
	p.forwarder.URL = "http://" + listener.Addr().String() + "/"
	return nil
}

// run polls until ctx ends. Once a poll has succeeded, it waits for a server that is unavailable.
func (p *pollListener) run(ctx context.Context) error {
	if err := p.pollOnce(ctx, 0, p.announce); err != nil && ctx.Err() == nil {
		return err
	}
	for ctx.Err() == nil {
		err := p.pollOnce(ctx, listenPollWait, func() {})
		switch code := status.Code(err); {
		case err == nil, ctx.Err() != nil:
		case code == codes.Unavailable, code == codes.DeadlineExceeded, code == codes.ResourceExhausted:
			p.errOut.Linef("%s %s", output.Yellow("Trying again:"), status.Convert(err).Message())
			_ = sleep(ctx, time.Second)
		default:
			return err
		}
	}
	return nil
}

func (p *pollListener) announce() {
	if p.quiet {
		p.errOut.Linef("Polling %s. Ctrl-C stops.", output.Bold(p.endpoint))
	} else {
		p.errOut.Linef("Polling %s, and forwarding to %s. Ctrl-C stops.", output.Bold(p.endpoint),
			output.Bold(p.forwarder.URL))
	}
}

// pollOnce forwards the next event, if one arrives in time, and acknowledges it if the response is a success. It calls
// polled once the poll has succeeded.
func (p *pollListener) pollOnce(ctx context.Context, wait time.Duration, polled func()) error {
	response, err := p.ingest.PollDeliveries(ctx, &pb.PollDeliveriesRequest{
		TenantId: p.tenant, Id: p.endpoint, MaxEvents: 1, Wait: durationpb.New(wait), Lease: durationpb.New(p.lease),
	})
	if err != nil {
		return err
	}
	polled()
	for _, event := range response.GetEvents() {
		code, err := p.forwarder.Forward(ctx, event)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		result := forwarded{Time: time.Now().UTC(), ID: event.GetId(), Type: event.GetType(), Status: code}
		if err != nil {
			result.Error = err.Error()
		} else if code/100 == 2 {
			ack := &pb.AckDeliveriesRequest{TenantId: p.tenant, Id: p.endpoint, Ids: []string{event.GetId()}}
			if _, err := p.ingest.AckDeliveries(ctx, ack); err != nil {
				return err
			}
			result.Acknowledged = true
		}
		p.print(result)
	}
	return nil
}

// forwarded is the result of forwarding one event.
type forwarded struct {
	Time         time.Time `json:"time"`
	ID           string    `json:"id"`
	Type         string    `json:"type"`
	Status       int       `json:"status"`
	Error        string    `json:"error"`
	Acknowledged bool      `json:"acknowledged"`
}

func (p *pollListener) print(f forwarded) {
	when := output.Dim(f.Time.Local().Format(time.TimeOnly))
	again := "it comes again within " + describe.Duration(p.lease)
	switch {
	case p.quiet:
	case p.json:
		_ = p.out.JSON(f) // Forwarding continues even if standard output is closed.
	case f.Acknowledged:
		p.out.Linef("%s  %s  %s  %s", when, f.ID, f.Type, output.Green(fmt.Sprint(f.Status)))
	case f.Error != "":
		p.out.Linef("%s  %s  %s  %s; %s", when, f.ID, f.Type, output.Red(f.Error), again)
	default:
		p.out.Linef("%s  %s  %s  %s; %s", when, f.ID, f.Type, output.Red(fmt.Sprint(f.Status)), again)
	}
}

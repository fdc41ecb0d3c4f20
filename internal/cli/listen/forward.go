package listen

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A Forwarder sends polled events to a URL, as the requests that an endpoint with the standard profile would receive.
type Forwarder struct {
	URL     string
	Secret  secret.Text
	Timeout time.Duration
}

// Forward sends one event, and returns the status of the response.
func (f Forwarder) Forward(ctx context.Context, event *pb.PolledEvent) (status int, err error) {
	message := profile.PolledMessage(event)
	message.Secrets, message.Now = []secret.Text{f.Secret}, time.Now()
	standard, _ := profile.For(pb.Profile_PROFILE_STANDARD)
	signed, err := standard.Build(message)
	if err != nil {
		return 0, fmt.Errorf("sign the request: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, f.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, f.URL, bytes.NewReader(signed.Body))
	if err != nil {
		return 0, fmt.Errorf("build the request: %w", err)
	}
	for name, value := range event.GetHeaders() {
		request.Header.Set(name, value)
	}
	for _, header := range signed.Headers {
		request.Header.Set(header.Name, header.Value)
	}
	// Ringback follows no redirects either.
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, io.LimitReader(response.Body, maxBody)) // This lets the connection be reused.
	return response.StatusCode, nil
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protojson"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	tenant     = "e2e"
	tenantPath = "/v1/tenants/" + tenant
	eventType  = "e2e.event"
)

var errExists = errors.New("it exists already")

// A publisher publishes one event.
type publisher func(ctx context.Context, body string) error

// A client calls Ringback with the admin key. It uses the standard libraries, with their default settings.
type client struct{ gateway, key string }

// setUp creates the tenant and its endpoint, unless they exist.
func (c *client) setUp(receiverURL string) error {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	for _, call := range [][2]string{
		{"/v1/tenants", fmt.Sprintf(`{"id": %q}`, tenant)},
		{tenantPath + "/endpoints", fmt.Sprintf(`{"id": "receiver", "url": %q, "raw_body": true}`, receiverURL)},
	} {
		_, err := c.call(ctx, http.MethodPost, call[0], call[1], "")
		if err != nil && !errors.Is(err, errExists) {
			return err
		}
	}
	return nil
}

// producers returns a publisher for each way in which the manual says to reach Ringback.
func (c *client) producers(prefix string, released bool) (map[string]publisher, error) {
	rest := func(ctx context.Context, body string) error {
		idempotencyKey := ""
		if released {
			// That release's gateway closes idle connections without warning. net/http then resends only with a key.
			idempotencyKey = body
		}
		_, err := c.call(ctx, http.MethodPost, tenantPath+"/events?type="+eventType, body, idempotencyKey)
		return err
	}
	headless, err := c.overGRPC("dns:///"+prefix+"ingest:7410",
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	producers := map[string]publisher{"REST": rest, "gRPC, headless": headless}
	if err == nil && !released { // That release does not have this Service.
		producers["gRPC, ClusterIP"], err = c.overGRPC(prefix + "ingest-clusterip:7410")
	}
	return producers, err
}

func (c *client) overGRPC(target string, options ...grpc.DialOption) (publisher, error) {
	conn, err := grpc.NewClient(target, append(options, grpc.WithTransportCredentials(insecure.NewCredentials()))...)
	if err != nil {
		return nil, fmt.Errorf("connect to %s: %w", target, err)
	}
	ingest := pb.NewIngestServiceClient(conn)
	return func(ctx context.Context, body string) error {
		event := &pb.Event{Type: eventType, Body: []byte(body), ContentType: "application/json"}
		_, err := ingest.Publish(metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+c.key),
			&pb.PublishRequest{TenantId: tenant, Event: event})
		return err
	}, nil
}

func (c *client) countDelivered(ctx context.Context) (count int, err error) {
	var page pb.ListDeliveriesResponse
	for {
		path := tenantPath + "/deliveries?page_size=500&page_token=" + url.QueryEscape(page.GetNextPageToken())
		body, err := c.call(ctx, http.MethodGet, path, "", "")
		if err == nil {
			err = protojson.Unmarshal(body, &page)
		}
		if err != nil {
			return 0, fmt.Errorf("list deliveries: %w", err)
		}
		for _, delivery := range page.GetDeliveries() {
			if delivery.GetState() == pb.DeliveryState_DELIVERY_STATE_DELIVERED {
				count++
			}
		}
		if page.GetNextPageToken() == "" {
			return count, nil
		}
	}
}

func (c *client) call(ctx context.Context, method, path, body, idempotencyKey string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.gateway+path, strings.NewReader(body))
	if err != nil {
		return nil, fmt.Errorf("make a request: %w", err)
	}
	request.Header.Set("Authorization", "Bearer "+c.key)
	request.Header.Set("Content-Type", "application/json")
	if idempotencyKey != "" {
		request.Header.Set("Idempotency-Key", idempotencyKey)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	switch response.StatusCode {
	case http.StatusOK:
		return data, err
	case http.StatusConflict:
		return nil, errExists
	}
	return nil, fmt.Errorf("%s: %s", response.Status, data)
}

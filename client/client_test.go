package client_test

import (
	"context"
	"crypto/tls"
	"os"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/client"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func connect(t *testing.T, keyID, key string) *client.Client {
	c, err := client.New(client.Config{Addr: os.Getenv("RINGBACK_GRPC_ADDR"), KeyID: keyID, Key: key, Plaintext: true})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, c.Close()) })
	return c
}

// faultyIngest replaces the Publish call.
type faultyIngest struct {
	pb.IngestServiceClient
	publish func(context.Context, *pb.PublishRequest) (*pb.PublishResponse, error)
}

func (f faultyIngest) Publish(
	ctx context.Context, request *pb.PublishRequest, _ ...grpc.CallOption,
) (*pb.PublishResponse, error) {
	return f.publish(ctx, request)
}

func TestAnEventIsStoredOnceWhenResponsesAreLost(t *testing.T) {
	c := connect(t, "", adminKey+"\n")
	server, failures := c.Ingest, []codes.Code{codes.Unavailable, codes.DeadlineExceeded, codes.ResourceExhausted}
	var stored []string
	c.Ingest = faultyIngest{publish: func(ctx context.Context, request *pb.PublishRequest) (*pb.PublishResponse, error) {
		response, err := server.Publish(ctx, request)
		require.NoError(t, err)
		stored = append(stored, response.GetId())
		if len(stored) <= len(failures) {
			return nil, status.Error(failures[len(stored)-1], "the response was lost")
		}
		return response, nil
	}}
	event := &pb.Event{Type: "a"}
	first, err := c.Publish(t.Context(), "acme", event)
	require.NoError(t, err)
	require.Equal(t, []string{first.GetId(), first.GetId(), first.GetId(), first.GetId()}, stored)
	require.False(t, first.GetDuplicate())

	second, err := c.Publish(t.Context(), "acme", event)
	require.NoError(t, err)
	require.NotEqual(t, first.GetId(), second.GetId(), "each call generates its own key")
}

func TestPermanentErrorsAreNotRetried(t *testing.T) {
	c := connect(t, "", adminKey)
	for want, event := range map[codes.Code]*pb.Event{
		codes.InvalidArgument: nil, codes.ResourceExhausted: {Type: "a", Body: make([]byte, 18<<20)},
	} {
		_, err := c.Publish(t.Context(), "acme", event)
		require.Equal(t, want, status.Code(err))
		require.NotErrorIs(t, err, context.DeadlineExceeded)
	}
	_, err := connect(t, "", "rbk_wrong").Publish(t.Context(), "acme", &pb.Event{Type: "a"})
	require.Equal(t, codes.Unauthenticated, status.Code(err))
}

func TestRetriesEndWithTheMostInformativeError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		attempts := 0
		hang := func(ctx context.Context, _ *pb.PublishRequest) (*pb.PublishResponse, error) {
			attempts++
			if attempts == 1 {
				return nil, status.Error(codes.ResourceExhausted, "storage is full")
			}
			<-ctx.Done()
			return nil, status.FromContextError(ctx.Err()).Err()
		}
		c := &client.Client{Ingest: faultyIngest{publish: hang}}
		_, err := c.Publish(t.Context(), "acme", &pb.Event{})
		require.Equal(t, codes.ResourceExhausted, status.Code(err))
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.Equal(t, 4, attempts, "an attempt that hangs is abandoned")

		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		_, err = c.Publish(ctx, "acme", &pb.Event{})
		require.ErrorIs(t, err, context.Canceled)
		require.Equal(t, 5, attempts)
	})
}

func TestChosenSecretsAndPages(t *testing.T) {
	admin := connect(t, "", adminKey)
	var ids []string
	for range 3 {
		key, err := admin.Admin.CreateKey(t.Context(), &pb.CreateKeyRequest{
			TenantId: "acme", Key: &pb.Key{Secret: "a:chosen secret", Scopes: []pb.Scope{pb.Scope_SCOPE_READ}},
		})
		require.NoError(t, err)
		ids = append(ids, key.GetId())
	}
	reader := connect(t, ids[0], "a:chosen secret")
	_, err := reader.Query.ListDeliveries(t.Context(), &pb.ListDeliveriesRequest{TenantId: "acme"})
	require.NoError(t, err)

	request := &pb.ListKeysRequest{TenantId: "acme", PageSize: 2}
	keys := client.All(t.Context(), admin.Admin.ListKeys, request, (*pb.ListKeysResponse).GetKeys)
	for range 2 { // The iterator starts from the first page each time.
		var listed []string
		for key, err := range keys {
			require.NoError(t, err)
			listed = append(listed, key.GetId())
		}
		require.Subset(t, listed, ids)
	}
	var results []codes.Code
	for _, err := range client.All(t.Context(), reader.Admin.ListKeys, nil, (*pb.ListKeysResponse).GetKeys) {
		results = append(results, status.Code(err))
	}
	require.Equal(t, []codes.Code{codes.PermissionDenied}, results)
}

func TestInvalidConfigIsRejected(t *testing.T) {
	for want, config := range map[string]client.Config{
		"address is missing": {Key: "k"},
		"is a URL":           {Addr: "http://127.0.0.1:7411", Key: "k"},
		"no Key":             {Addr: "127.0.0.1:7410"},
		"keep one":           {Addr: "127.0.0.1:7410", Key: "k", Plaintext: true, TLS: &tls.Config{}},
	} {
		_, err := client.New(config)
		require.ErrorContains(t, err, want)
	}
}

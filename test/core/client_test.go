package core

import (
	"crypto/tls"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	"github.com/ringback-dev/ringback/client"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestTheGoClientWaitsForIngestAndUsesTLS(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t)
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	ingest, query, certificate := sys.Process(harness.Ingest), sys.Process(harness.Query), sys.CA.Issue(t, "127.0.0.1")
	for _, p := range []*harness.Process{ingest, query} {
		p.Stop(t)
		p.Set("grpc-cert-file", certificate.CertFile)
		p.Set("grpc-key-file", certificate.KeyFile)
	}
	connect := func(config *tls.Config) *client.Client {
		c, err := client.New(client.Config{
			Addr: ingest.GRPCAddr, QueryAddr: query.GRPCAddr, Key: tenant.Secret, TLS: config,
		})
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, c.Close()) })
		return c
	}
	c, done := connect(&tls.Config{RootCAs: sys.CA.Pool}), make(chan error, 1)
	go func() {
		_, err := c.Publish(t.Context(), tenant.ID, &pb.Event{Type: "a", Body: []byte(`{}`)})
		done <- err
	}()
	ingest.Start(t)
	query.Start(t)
	require.NoError(t, <-done)
	request := &pb.GetDeliveryRequest{TenantId: tenant.ID, Id: receiver.Await(1)[0].ID()}
	harness.Eventually(t, func() error {
		_, err := c.Query.GetDelivery(t.Context(), request)
		return err
	})

	_, err := connect(nil).Query.GetDelivery(t.Context(), request)
	harness.RequireCode(t, err, codes.Unavailable, "certificate")
}

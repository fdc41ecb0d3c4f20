package api

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestASlowCallTimesOutAndFreesItsSlot(t *testing.T) {
	for method, limit := range map[string]time.Duration{
		pb.IngestService_Publish_FullMethodName:       time.Minute,
		pb.IngestService_PublishBatch_FullMethodName:  time.Minute,
		pb.IngestService_UploadPayload_FullMethodName: time.Hour,
	} {
		synctest.Test(t, func(t *testing.T) {
			middleware := NewMiddleware(nil, 1, slog.New(slog.DiscardHandler), prometheus.NewRegistry())
			call := &tap.Info{FullMethodName: method, Header: metadata.Pairs("authorization", "Bearer key")}
			start := time.Now()
			slow, err := middleware.admit(t.Context(), call)
			require.NoError(t, err)
			_, err = middleware.admit(t.Context(), call)
			require.Equal(t, codes.ResourceExhausted, status.Code(err), method)

			<-slow.Done()
			require.Equal(t, limit, time.Since(start), method)
			synctest.Wait()
			_, err = middleware.admit(t.Context(), call)
			require.NoError(t, err, method)
		})
	}
}

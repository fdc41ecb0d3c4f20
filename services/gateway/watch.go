package gateway

import (
	"errors"
	"io"
	"net/http"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// watch streams attempts as JSON Lines. As with gRPC, the response headers are sent once the watch is established.
func (routes restRoutes) watch(w http.ResponseWriter, r *http.Request, path map[string]string) error {
	request := &pb.WatchAttemptsRequest{TenantId: path["tenant_id"]}
	if err := readQuery(r, request); err != nil {
		return err
	}
	ctx, cancel := untilShutdown(restContext(r))
	defer cancel()
	stream, err := routes.query.WatchAttempts(ctx, request)
	if err != nil {
		return err
	}
	if header, _ := stream.Header(); header == nil { // The call has ended, and Recv returns the reason.
		_, err := stream.Recv()
		return err
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	for err == nil && http.NewResponseController(w).Flush() == nil {
		var attempt *pb.WatchAttemptsResponse
		attempt, err = stream.Recv()
		if err == nil {
			err = writeLine(w, attempt)
		}
	}
	if err != nil && !errors.Is(err, io.EOF) && ctx.Err() == nil {
		_ = encodeJSON(w, map[string]errorBody{"error": toHTTPError(err).body()})
	}
	return nil
}

func writeLine(w io.Writer, attempt *pb.WatchAttemptsResponse) error {
	line, err := marshal(attempt)
	if err == nil {
		_, err = w.Write(line)
	}
	return err
}

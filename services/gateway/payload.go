package gateway

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/emptypb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// upload streams the request body to ingest, holding one chunk in memory at a time.
func (routes restRoutes) upload(w http.ResponseWriter, r *http.Request, path map[string]string) error {
	if err := readQuery(r, new(emptypb.Empty)); err != nil {
		return err
	}
	contentType, err := contentTypeOf(r)
	if err != nil {
		return err
	}
	limit := bodyLimit{"payload", "64 MiB", 64 << 20}
	body, err := limit.open(r)
	if err != nil {
		return err
	}
	// Cancelling the stream on an early return keeps ingest from storing a partial payload.
	ctx, cancel := context.WithCancel(restContext(r))
	defer cancel()
	stream, err := routes.ingest.UploadPayload(ctx)
	if err != nil {
		return err
	}
	// If a Send fails, CloseAndRecv returns the reason.
	if err := stream.Send(&pb.UploadPayloadRequest{TenantId: path["tenant_id"], ContentType: contentType}); err == nil {
		_, err := io.CopyBuffer(uploadWriter{stream}, body, make([]byte, chunkSize))
		if err != nil && !errors.Is(err, errStreamEnded) {
			return limit.classifyError(err)
		}
	}
	response, err := stream.CloseAndRecv()
	if err != nil {
		return err
	}
	return writeMessage(w, response)
}

// errStreamEnded means that the server ended the upload stream. CloseAndRecv returns the reason.
var errStreamEnded = errors.New("the stream has ended")

type uploadWriter struct {
	stream pb.IngestService_UploadPayloadClient
}

func (u uploadWriter) Write(b []byte) (int, error) {
	if err := u.stream.Send(&pb.UploadPayloadRequest{Data: append([]byte(nil), b...)}); err != nil {
		return 0, errStreamEnded
	}
	return len(b), nil
}

func (routes restRoutes) getPayload(w http.ResponseWriter, r *http.Request, path map[string]string) error {
	request := &pb.GetPayloadRequest{TenantId: path["tenant_id"], Id: path["id"]}
	if err := readQuery(r, request); err != nil {
		return err
	}
	stream, err := routes.query.GetPayload(restContext(r), request)
	if err != nil {
		return err
	}
	return writePayload(w, r, stream)
}

// writePayload streams a payload to the client, with headers that stop a browser from running it in the console's
// origin. It returns an error only if it has written nothing.
func writePayload(w http.ResponseWriter, r *http.Request, stream grpc.ServerStreamingClient[pb.PayloadChunk]) error {
	chunk, err := stream.Recv()
	if err != nil {
		httpErr := toHTTPError(err)
		if httpErr.code == codes.FailedPrecondition {
			httpErr.status = http.StatusGone
		}
		return httpErr
	}
	w.Header().Set("Content-Type", cmp.Or(chunk.GetContentType(), "application/octet-stream"))
	w.Header().Set("Content-Length", strconv.FormatInt(chunk.GetSize(), 10))
	w.Header().Set("Content-Security-Policy", "sandbox; default-src 'none'; frame-ancestors 'none'")
	w.Header().Set("Referrer-Policy", "no-referrer")
	// If the stream fails, the response is shorter than its Content-Length, so the client can detect the failure.
	for err == nil && r.Method != http.MethodHead {
		_, err = w.Write(chunk.GetData())
		if err == nil {
			chunk, err = stream.Recv()
		}
	}
	return nil
}

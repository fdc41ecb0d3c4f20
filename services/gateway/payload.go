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

// upload streams the request's body to ingest, holding one piece at a time.
func (routes restRoutes) upload(w http.ResponseWriter, r *http.Request, path map[string]string) error {
	if err := readQuery(r, new(emptypb.Empty)); err != nil {
		return err
	}
	contentType, err := contentTypeOf(r)
	if err != nil {
		return err
	}
	most := limit{"payload", "64 MiB", 64 << 20}
	body, err := most.open(r)
	if err != nil {
		return err
	}
	ctx, abandon := context.WithCancel(restCall(r)) // So that half a payload is never stored as a whole one.
	defer abandon()
	stream, err := routes.ingest.UploadPayload(ctx)
	if err != nil {
		return err
	}
	if stream.Send(&pb.UploadPayloadRequest{TenantId: path["tenant_id"], ContentType: contentType}) == nil {
		if _, err := io.CopyBuffer(uploadWriter{stream}, body, make([]byte, stride)); err != nil && !errors.Is(err, errStreamEnded) {
			return most.explain(err)
		}
	}
	response, err := stream.CloseAndRecv()
	if err != nil {
		return err
	}
	return writeMessage(w, response)
}

// errStreamEnded says that CloseAndRecv has the reason.
var errStreamEnded = errors.New("the stream has ended")

type uploadWriter struct {
	stream pb.IngestService_UploadPayloadClient
}

func (u uploadWriter) Write(b []byte) (int, error) {
	if u.stream.Send(&pb.UploadPayloadRequest{Data: append([]byte(nil), b...)}) != nil {
		return 0, errStreamEnded
	}
	return len(b), nil
}

func (routes restRoutes) getPayload(w http.ResponseWriter, r *http.Request, path map[string]string) error {
	request := &pb.GetPayloadRequest{TenantId: path["tenant_id"], Id: path["id"]}
	if err := readQuery(r, request); err != nil {
		return err
	}
	stream, err := routes.query.GetPayload(restCall(r), request)
	if err != nil {
		return err
	}
	return writePayload(w, r, stream)
}

// writePayload serves published bytes so that a browser gives them no power over the console's origin. It returns an
// error only if it has written nothing.
func writePayload(w http.ResponseWriter, r *http.Request, stream grpc.ServerStreamingClient[pb.PayloadChunk]) error {
	chunk, err := stream.Recv()
	if err != nil {
		f := refusalOf(err)
		if f.code == codes.FailedPrecondition {
			f.status = http.StatusGone
		}
		return f
	}
	w.Header().Set("Content-Type", cmp.Or(chunk.GetContentType(), "application/octet-stream"))
	w.Header().Set("Content-Length", strconv.FormatInt(chunk.GetSize(), 10))
	w.Header().Set("Content-Security-Policy", "sandbox; default-src 'none'; frame-ancestors 'none'")
	w.Header().Set("Referrer-Policy", "no-referrer")
	// A stream that breaks leaves the answer short of its length, which is how the client can tell.
	for err == nil && r.Method != http.MethodHead {
		if _, err = w.Write(chunk.GetData()); err == nil {
			chunk, err = stream.Recv()
		}
	}
	return nil
}

package ingest

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxUpload = 64 << 20

// UploadPayload implements pb.IngestServiceServer.
func (s *Service) UploadPayload(stream pb.IngestService_UploadPayloadServer) error {
	first, err := stream.Recv()
	if errors.Is(err, io.EOF) {
		return apierr.Invalid("tenant_id", "is required")
	}
	if err := cmp.Or(err, publish.CheckContentType(first.GetContentType())); err != nil {
		return err
	}
	ctx, source := stream.Context(), &upload{stream: stream, admission: s.admission}
	if err := cmp.Or(s.admission.charge(auth.Tenant(ctx)), source.take(first)); err != nil {
		return err
	}
	name := id.Payload.Format(s.ids.New(time.Now()))
	size, err := s.Log.PutObject(ctx, auth.Tenant(ctx).UID, name, cmp.Or(first.GetContentType(), publish.UnknownType), source)
	if err != nil {
		return err
	}
	return stream.SendAndClose(&pb.UploadPayloadResponse{PayloadId: name, Size: size})
}

// An upload reads a stream's pieces, for as long as they stay within the limits.
type upload struct {
	stream    pb.IngestService_UploadPayloadServer
	admission *admission
	unread    []byte
	size      int
}

func (u *upload) Read(p []byte) (int, error) {
	for len(u.unread) == 0 {
		piece, err := u.stream.Recv()
		if err := cmp.Or(err, u.take(piece)); err != nil {
			return 0, err
		}
	}
	n := copy(p, u.unread)
	u.unread = u.unread[n:]
	return n, nil
}

func (u *upload) take(piece *pb.UploadPayloadRequest) error {
	u.unread = piece.GetData()
	if u.size += len(u.unread); u.size > maxUpload {
		return apierr.TooLarge("data", "64 MiB")
	}
	return u.admission.store(len(u.unread))
}

// DeletePayload implements pb.IngestServiceServer. A call that was cut short can be repeated.
func (s *Service) DeletePayload(ctx context.Context, req *pb.DeletePayloadRequest) (*emptypb.Empty, error) {
	tenant := auth.Tenant(ctx)
	event, err := s.History.Event(ctx, tenant.UID, req.GetId())
	if err != nil {
		return nil, err
	}
	if event.Owner != tenant.UID && !tenant.IsSystem() {
		return nil, apierr.Precondition(`the event is a broadcast, which other tenants share: erase it under the tenant "-"`)
	}
	// Once it has begun, an erasure is not left half done because its caller has gone.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	if err := s.Registry.Cancel(ctx, id.FromBytes(event.GetId())); err != nil {
		return nil, err
	}
	// Other events may name the same upload.
	if upload, shared := id.Payload.Parse(event.GetObject()); shared {
		if err := s.Registry.Cancel(ctx, upload); err != nil {
			return nil, err
		}
	}
	if event.GetErasedAt() != 0 {
		return &emptypb.Empty{}, s.Log.DeleteOriginal(ctx, event.Owner, event.Event)
	}
	tombstone := proto.CloneOf(event.Event)
	tombstone.Body, tombstone.ErasedAt, tombstone.ErasedSeq = nil, time.Now().UnixNano(), event.Seq
	if err := s.Log.Erase(ctx, event.Owner, tombstone); err != nil {
		return nil, err
	}
	s.note(ctx, "payload.erased", s.Registry.TenantByUID(event.Owner), eventID(tombstone))
	_ = s.History.CatchUp(ctx) // So that the caller sees the cancellations. The erasure is done in any case.
	return &emptypb.Empty{}, nil
}

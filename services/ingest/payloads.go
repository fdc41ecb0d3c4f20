package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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
	if err := cmp.Or(s.admission.chargeQuota(auth.Tenant(ctx)), source.take(first)); err != nil {
		return err
	}
	name := id.Payload.Format(s.ids.New(s.Broker.Now()))
	contentType := cmp.Or(first.GetContentType(), publish.UnknownType)
	size, err := s.Log.PutObject(ctx, auth.Tenant(ctx).UID, name, contentType, source)
	if err != nil {
		return err
	}
	return stream.SendAndClose(&pb.UploadPayloadResponse{PayloadId: name, Size: size})
}

// An upload is an io.Reader over the chunks of an upload stream. It fails once the size or storage limit is exceeded.
type upload struct {
	stream    pb.IngestService_UploadPayloadServer
	admission *admission
	unread    []byte
	size      int
}

func (u *upload) Read(p []byte) (int, error) {
	for len(u.unread) == 0 {
		chunk, err := u.stream.Recv()
		if err := cmp.Or(err, u.take(chunk)); err != nil {
			return 0, err
		}
	}
	n := copy(p, u.unread)
	u.unread = u.unread[n:]
	return n, nil
}

func (u *upload) take(chunk *pb.UploadPayloadRequest) error {
	u.unread = chunk.GetData()
	u.size += len(u.unread)
	if u.size > maxUpload {
		return apierr.TooLarge("data", "64 MiB")
	}
	return u.admission.storage.reserve(auth.Tenant(u.stream.Context()), len(u.unread))
}

// DeletePayload implements pb.IngestServiceServer. It is safe to repeat a call that was interrupted.
func (s *Service) DeletePayload(ctx context.Context, req *pb.DeletePayloadRequest) (*emptypb.Empty, error) {
	tenant := auth.Tenant(ctx)
	event, err := s.History.Event(ctx, tenant.UID, req.GetId())
	if err != nil {
		return nil, err
	}
	if event.Owner != tenant.UID && !tenant.IsSystem() {
		return nil, apierr.Precondition(`the event is a broadcast, which other tenants share: erase it under the tenant "-"`)
	}
	// Finish the erasure even if the caller disconnects.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	if err := s.Registry.Cancel(ctx, id.FromBytes(event.GetId())); err != nil {
		return nil, fmt.Errorf("cancel deliveries of the event: %w", err)
	}
	// Other events may refer to the same upload, so cancel their deliveries too.
	if upload, shared := id.Payload.Parse(event.GetObject()); shared {
		if err := s.Registry.Cancel(ctx, upload); err != nil {
			return nil, fmt.Errorf("cancel deliveries of the upload: %w", err)
		}
	}
	if event.GetErasedAt() != 0 {
		return &emptypb.Empty{}, s.Log.DeleteOriginal(ctx, event.Owner, event.Event)
	}
	tombstone := proto.CloneOf(event.Event)
	tombstone.Body, tombstone.ErasedAt, tombstone.ErasedSeq = nil, s.Broker.Now().UnixNano(), event.Seq
	tombstone.Headers = nil
	for _, failed := range tombstone.GetFilterErrors() {
		failed.Message = "" // It can quote the body.
	}
	if err := s.Log.Erase(ctx, event.Owner, tombstone); err != nil {
		return nil, fmt.Errorf("erase event: %w", err)
	}
	s.recordChange(ctx, "payload.erased", s.Registry.TenantByUID(event.Owner), eventID(tombstone))
	s.clearErased(ctx, event.Owner, tombstone)
	_ = s.History.CatchUp(ctx) // Let the caller see the cancellations. The erasure has succeeded even if this fails.
	return &emptypb.Empty{}, nil
}

package ingest

import (
	"bufio"
	"bytes"
	"fmt"
	"slices"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const backupChunkSize = 256 << 10

// CreateBackup implements pb.AdminServiceServer.
func (s *Service) CreateBackup(_ *pb.CreateBackupRequest, stream pb.AdminService_CreateBackupServer) error {
	ctx := stream.Context()
	size, err := s.Broker.BackupSize(ctx)
	if err != nil {
		return fmt.Errorf("estimate the size of the backup: %w", err)
	}
	sealedKey, err := s.Registry.SealedSystemKey(ctx)
	if err != nil {
		return err
	}
	// The entry is written first, so that a caller cannot avoid it by hanging up before the end.
	s.recordChange(ctx, "backup.started", nil, "")
	if err := stream.Send(&pb.BackupChunk{EstimatedSize: size}); err != nil {
		return err
	}
	w := bufio.NewWriterSize(backupWriter{stream}, backupChunkSize)
	if err := s.Broker.Backup(ctx, w, sealedKey); err != nil {
		return err
	}
	return w.Flush()
}

type backupWriter struct {
	stream pb.AdminService_CreateBackupServer
}

func (w backupWriter) Write(p []byte) (int, error) {
	for chunk := range slices.Chunk(p, backupChunkSize) {
		if err := w.stream.Send(&pb.BackupChunk{Data: bytes.Clone(chunk)}); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

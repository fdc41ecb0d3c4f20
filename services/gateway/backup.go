package gateway

import (
	"errors"
	"io"
	"net/http"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// backup streams a backup file.
func (routes restRoutes) backup(w http.ResponseWriter, r *http.Request, _ map[string]string) error {
	request := &pb.CreateBackupRequest{}
	if err := readQuery(r, request); err != nil {
		return err
	}
	stream, err := routes.admin.CreateBackup(restContext(r), request)
	if err != nil {
		return err
	}
	chunk, err := stream.Recv()
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	for err == nil {
		_, err = w.Write(chunk.GetData())
		if err == nil {
			chunk, err = stream.Recv()
		}
	}
	if !errors.Is(err, io.EOF) {
		panic(http.ErrAbortHandler) // This breaks the connection, so the client cannot take the response as complete.
	}
	return nil
}

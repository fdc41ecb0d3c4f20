package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/broker/backupfile"
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// backupResult is what backup and restore print with --json.
type backupResult struct {
	File    string    `json:"file"`
	Bytes   int64     `json:"bytes"`
	TakenAt time.Time `json:"taken_at"`
}

func backupCommand() *cobra.Command {
	cmd := command("backup FILE", "Save all data of a running installation in a file",
		"ringback backup ringback.backup", "ringback backup - --grpc-addr 127.0.0.1:7410 > ringback.backup")
	cmd.Long = cmd.Short + ".\n\nIt needs the admin key. The file holds neither that nor the master key, " +
		"which a restore needs.\nAn existing file is replaced once the new backup is complete. - is standard output."
	cmd.ValidArgsFunction = nil
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error { // This runs before RINGBACK_TENANT is read.
		if cmd.Flags().Changed("tenant") {
			return usagef("a backup covers all tenants: leave out --tenant")
		}
		return nil
	}
	return clientCommand(cmd, func(ctx context.Context, c *client, args []string) error {
		if args[0] == "-" {
			if output.IsTerminal(c.out.Writer()) {
				return usagef("standard output is a terminal: redirect it, or name a file")
			}
			_, err := c.downloadBackup(ctx, c.out.Writer())
			return err
		}
		result, err := c.saveBackup(ctx, args[0])
		if err != nil {
			return err
		}
		if c.json {
			return c.out.JSON(result)
		}
		c.out.Linef("Saved the state of %s in %s (%s).", describe.Time(result.TakenAt), result.File,
			humanize.IBytes(uint64(result.Bytes)))
		c.errOut.Linef("A restore also needs the master key. Keep a copy of it, apart from the backup.")
		return nil
	})
}

// saveBackup writes a backup to a temporary file that only its owner can read, and renames it when it is complete.
func (c *client) saveBackup(ctx context.Context, path string) (backupResult, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return backupResult{}, usagef("%s is not a regular file: name a file, or - for standard output", path)
	}
	temp, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return backupResult{}, fmt.Errorf("cannot write to the folder %s: %w", filepath.Dir(path), errors.Unwrap(err))
	}
	defer os.Remove(temp.Name())
	defer temp.Close()
	result, err := c.downloadBackup(ctx, temp)
	if err != nil {
		return result, err
	}
	if err := errors.Join(temp.Sync(), temp.Close()); err != nil {
		return result, fmt.Errorf("write %s: %w", path, err)
	}
	if err := os.Rename(temp.Name(), path); err != nil {
		return result, fmt.Errorf("write %s: %w", path, err)
	}
	if folder, err := os.Open(filepath.Dir(path)); err == nil {
		_, _ = folder.Sync(), folder.Close() // Some file systems cannot sync a folder.
	}
	result.File = path
	return result, nil
}

// downloadBackup copies a backup to w, and checks that it is complete.
func (c *client) downloadBackup(ctx context.Context, w io.Writer) (backupResult, error) {
	stream, err := c.admin.CreateBackup(ctx, &pb.CreateBackupRequest{})
	if err != nil {
		return backupResult{}, err
	}
	first, err := stream.Recv()
	if err != nil {
		return backupResult{}, err
	}
	bar := c.errOut.ProgressBar("Backing up", max(first.GetEstimatedSize(), 1))
	defer func() { _ = bar.Finish() }()
	download := &backupDownload{stream: stream, bar: bar, unread: first.GetData()}
	header, err := backupfile.Verify(io.TeeReader(download, w))
	if status.Code(err) == codes.Unavailable {
		err = advisedError{err, "The backup is incomplete. Try again."}
	}
	return backupResult{Bytes: download.size, TakenAt: time.Unix(0, header.GetTime()).UTC()}, err
}

// backupDownload reads the chunks of a backup, and advances a progress bar.
type backupDownload struct {
	stream grpc.ServerStreamingClient[pb.BackupChunk]
	bar    *progressbar.ProgressBar
	unread []byte
	size   int64
}

func (d *backupDownload) Read(p []byte) (int, error) {
	for len(d.unread) == 0 {
		chunk, err := d.stream.Recv()
		if err != nil {
			return 0, err
		}
		d.unread = chunk.GetData()
	}
	n := copy(p, d.unread)
	d.unread, d.size = d.unread[n:], d.size+int64(n)
	_ = d.bar.Set64(min(d.size, d.bar.GetMax64()-1)) // The total is only an estimate.
	return n, nil
}

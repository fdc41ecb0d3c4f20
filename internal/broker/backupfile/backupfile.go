// Package backupfile reads and writes the file that `ringback backup` produces. The file begins with a line of text
// that identifies it, which is followed by length-prefixed storedpb.BackupRecord messages. The last record is a
// checksum of everything before it.
package backupfile

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	magic = "ringback backup\n"
	// maxRecord keeps a damaged length from causing a huge allocation. It is the largest message that NATS allows.
	maxRecord = 64 << 20
)

var (
	// ErrNotBackup means that a file does not begin like a backup.
	ErrNotBackup = errors.New("it is not a Ringback backup, or its beginning is damaged")
	// ErrDamaged means that a backup is incomplete, or has been changed.
	ErrDamaged = errors.New("the backup is damaged")
)

// A Writer writes a backup.
type Writer struct {
	out io.Writer // Also writes to sum.
	sum hash.Hash
}

// NewWriter begins a backup. The caller must end it with Finish.
func NewWriter(w io.Writer, header *storedpb.BackupHeader) (*Writer, error) {
	sum := sha256.New()
	writer := &Writer{out: io.MultiWriter(w, sum), sum: sum}
	if _, err := io.WriteString(writer.out, magic); err != nil {
		return nil, fmt.Errorf("write the backup: %w", err)
	}
	return writer, writer.Write(&storedpb.BackupRecord{Record: &storedpb.BackupRecord_Header{Header: header}})
}

// Write appends a record.
func (w *Writer) Write(record *storedpb.BackupRecord) error {
	size := binary.BigEndian.AppendUint32(nil, uint32(proto.Size(record)))
	data, err := proto.MarshalOptions{}.MarshalAppend(size, record)
	if err != nil {
		return fmt.Errorf("encode a record: %w", err)
	}
	if _, err := w.out.Write(data); err != nil {
		return fmt.Errorf("write the backup: %w", err)
	}
	return nil
}

// Finish appends the checksum. Without it, the backup counts as damaged.
func (w *Writer) Finish() error {
	return w.Write(&storedpb.BackupRecord{Record: &storedpb.BackupRecord_Checksum{Checksum: w.sum.Sum(nil)}})
}

// A Reader reads a backup. It finds some damage only at the end, so call Verify before acting on the records.
type Reader struct {
	// Header describes the backup.
	Header *storedpb.BackupHeader

	in    io.Reader // Also writes to sum.
	sum   hash.Hash
	ended bool
}

// NewReader reads the beginning of a backup.
func NewReader(r io.Reader) (*Reader, error) {
	sum := sha256.New()
	reader := &Reader{in: io.TeeReader(bufio.NewReaderSize(r, 64<<10), sum), sum: sum}
	start, err := reader.read(len(magic))
	if errors.Is(err, ErrDamaged) || err == nil && string(start) != magic {
		return nil, ErrNotBackup
	}
	if err != nil {
		return nil, err
	}
	first, err := reader.Next()
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	reader.Header = first.GetHeader()
	if reader.Header == nil {
		return nil, fmt.Errorf("%w: it has no header", ErrDamaged)
	}
	return reader, nil
}

// Next returns the next record. At the end it returns io.EOF if the checksum is right, and ErrDamaged otherwise.
func (r *Reader) Next() (*storedpb.BackupRecord, error) {
	if r.ended {
		return nil, io.EOF
	}
	sum := r.sum.Sum(nil)
	prefix, err := r.read(4)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(prefix)
	if size > maxRecord {
		return nil, fmt.Errorf("%w: a record has an impossible length", ErrDamaged)
	}
	data, err := r.read(int(size))
	if err != nil {
		return nil, err
	}
	record := &storedpb.BackupRecord{}
	if proto.Unmarshal(data, record) != nil {
		return nil, fmt.Errorf("%w: a record cannot be decoded", ErrDamaged)
	}
	if record.GetChecksum() == nil {
		return record, nil
	}
	if !bytes.Equal(record.GetChecksum(), sum) {
		return nil, fmt.Errorf("%w: its checksum does not match", ErrDamaged)
	}
	return nil, r.end()
}

// end returns io.EOF if nothing follows the checksum.
func (r *Reader) end() error {
	_, err := r.read(1)
	if err == nil {
		return fmt.Errorf("%w: data follows its end", ErrDamaged)
	}
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	r.ended = true
	return io.EOF
}

func (r *Reader) read(size int) ([]byte, error) {
	data := make([]byte, size)
	_, err := io.ReadFull(r.in, data)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, fmt.Errorf("%w: it ends too early", ErrDamaged)
	}
	return data, err
}

// Verify reads a whole backup, and returns its header if it is intact.
func Verify(r io.Reader) (*storedpb.BackupHeader, error) {
	reader, err := NewReader(r)
	for err == nil {
		_, err = reader.Next()
	}
	if !errors.Is(err, io.EOF) {
		return nil, err
	}
	return reader.Header, nil
}

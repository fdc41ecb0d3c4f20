package embedded

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/minio/highwayhash"
	"github.com/nats-io/nats-server/v2/server"
)

// A server in a cluster does not repair its copy of a stream. It drops a damaged message and those after it in the same
// block, still counts as up to date, and serves the stream without them once it is elected. A server that starts empty
// copies everything from the others. The files are therefore checked before the server joins.

// The layout of a record in a message block: length, sequence, time, length of the subject, the subject, optionally the
// length of the headers and the headers, the data, and a checksum.
const (
	recordHeadSize = 4 + 8 + 8 + 2
	checksumSize   = 8
	hasHeadersBit  = 1 << 31
)

// errDamaged means that a file has a fault which an interrupted write at its end does not explain.
var errDamaged = errors.New("is damaged")

// verifyReplica checks the files of a server that is part of a cluster.
func verifyReplica(config Config) error {
	options, err := config.options()
	if err != nil || options.Cluster.Port == 0 || options.JetStreamKey != "" { // Encrypted files cannot be read here.
		return err
	}
	store := filepath.Join(options.StoreDir, server.JetStreamStoreDir)
	err = verifyStore(store)
	if errors.Is(err, errDamaged) {
		return fmt.Errorf("%w. If the other servers are ready, delete %s and start this one again, and it copies the "+
			"data from them. If this is the best copy that is left, start it once with --nats-skip-verify", err, store)
	}
	return err
}

// verifyStore checks every message block and Raft snapshot under a folder.
func verifyStore(store string) error {
	return filepath.WalkDir(store, func(path string, entry fs.DirEntry, err error) error {
		if errors.Is(err, fs.ErrNotExist) && path == store {
			return nil
		}
		if err != nil || entry.IsDir() {
			return err
		}
		// The folder above "msgs" or "snapshots" has the name of the stream or the Raft group.
		folder, owner := filepath.Base(filepath.Dir(path)), filepath.Base(filepath.Dir(filepath.Dir(path)))
		index, isBlock := blockIndex(entry.Name())
		isBlock = isBlock && folder == "msgs"
		isSnapshot := folder == "snapshots" && strings.HasPrefix(entry.Name(), "snap.") && filepath.Ext(path) != ".tmp"
		if !isBlock && !isSnapshot {
			return nil
		}
		data, err := os.ReadFile(path)
		if err != nil {
			return fmt.Errorf("check the broker's files: %w", err)
		}
		if isBlock && !isIntactBlock(data, checksumOf(fmt.Sprint(owner, "-", index)), !hasBlock(path, index+1)) ||
			isSnapshot && !checksumOf(owner).matches(data, data[:max(len(data)-checksumSize, 0)]) {
			return fmt.Errorf("the broker's file %s %w", path, errDamaged)
		}
		return nil
	})
}

func blockIndex(name string) (int, bool) {
	number, isBlock := strings.CutSuffix(name, ".blk")
	index, err := strconv.Atoi(number)
	return index, isBlock && err == nil
}

// hasBlock reports whether the folder of a block has a block with the given index that is not empty.
func hasBlock(sibling string, index int) bool {
	info, err := os.Stat(filepath.Join(filepath.Dir(sibling), fmt.Sprint(index, ".blk")))
	return err == nil && info.Size() > 0
}

// isIntactBlock reports whether a block holds only valid records. The last block may end with one that is incomplete,
// as it does when the server was stopped in the middle of a write.
func isIntactBlock(data []byte, sum checksum, isLast bool) bool {
	if bytes.HasPrefix(data, []byte("cmp")) {
		return true // An operator has turned on compression for the stream.
	}
	for size := validRecordSize(data, sum); size > 0; size = validRecordSize(data, sum) {
		data = data[size:]
	}
	for i := range data {
		if !isLast || validRecordSize(data[i:], sum) > 0 {
			return false
		}
	}
	return true
}

// validRecordSize returns the size of the record at the start of data, or 0 if there is no valid one.
func validRecordSize(data []byte, sum checksum) int {
	if len(data) < recordHeadSize+checksumSize {
		return 0
	}
	length, subjectSize := binary.LittleEndian.Uint32(data), int(binary.LittleEndian.Uint16(data[recordHeadSize-2:]))
	size := int(length &^ hasHeadersBit)
	if size > len(data) || size < recordHeadSize+subjectSize+checksumSize {
		return 0
	}
	record := data[:size]
	subject, rest := record[recordHeadSize:][:subjectSize], record[recordHeadSize+subjectSize:size-checksumSize]
	if length&hasHeadersBit != 0 {
		if len(rest) < 4 {
			return 0
		}
		// The checksum does not cover the length of the headers.
		headersSize := int(binary.LittleEndian.Uint32(rest))
		rest = rest[4:]
		if headersSize > len(rest) || !bytes.HasSuffix(rest[:headersSize], []byte("\r\n\r\n")) {
			return 0
		}
	}
	if !sum.matches(record, record[4:recordHeadSize-2], subject, rest) {
		return 0
	}
	return size
}

// A checksum is the keyed hash with which nats-server protects one block, or the snapshots of one Raft group.
type checksum struct{ hash *highwayhash.Digest64 }

func checksumOf(name string) checksum {
	key := sha256.Sum256([]byte(name))
	hash, _ := highwayhash.NewDigest64(key[:]) // It fails only for a key of another length.
	return checksum{hash}
}

// matches reports whether data ends with the checksum of the parts.
func (c checksum) matches(data []byte, parts ...[]byte) bool {
	c.hash.Reset()
	for _, part := range parts {
		_, _ = c.hash.Write(part) // A hash never fails.
	}
	return bytes.HasSuffix(data, c.hash.Sum(nil))
}

package backupfile_test

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker/backupfile"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func sample(t testing.TB) []byte {
	var file bytes.Buffer
	w, err := backupfile.NewWriter(&file, &storedpb.BackupHeader{Time: 7})
	require.NoError(t, err)
	require.NoError(t, w.Write(&storedpb.BackupRecord{Record: &storedpb.BackupRecord_Chunk{Chunk: []byte("chunk")}}))
	require.NoError(t, w.Finish())
	return file.Bytes()
}

func TestRecordsAreReadBack(t *testing.T) {
	r, err := backupfile.NewReader(bytes.NewReader(sample(t)))
	require.NoError(t, err)
	require.EqualValues(t, 7, r.Header.GetTime())
	record, err := r.Next()
	require.NoError(t, err)
	require.Equal(t, "chunk", string(record.GetChunk()))
	for range 2 {
		_, err = r.Next()
		require.ErrorIs(t, err, io.EOF)
	}
}

func TestEveryChangeIsDetected(t *testing.T) {
	file := sample(t)
	damaged := [][]byte{append(slices.Clone(file), 0)}
	for i := range file {
		damaged = append(damaged, file[:i])
		for bit := range 8 {
			changed := slices.Clone(file)
			changed[i] ^= 1 << bit
			damaged = append(damaged, changed)
		}
	}
	for _, data := range damaged {
		_, err := backupfile.Verify(bytes.NewReader(data))
		detected := errors.Is(err, backupfile.ErrDamaged) || errors.Is(err, backupfile.ErrNotBackup)
		require.True(t, detected, "%q: %v", data, err)
	}
}

func TestAFailedReadIsNotReportedAsDamage(t *testing.T) {
	file, failure := sample(t), errors.New("the disk failed")
	for i := range len(file) + 1 {
		_, err := backupfile.Verify(io.MultiReader(bytes.NewReader(file[:i]), iotest.ErrReader(failure)))
		require.ErrorIs(t, err, failure)
	}
}

func FuzzVerify(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		header, err := backupfile.Verify(bytes.NewReader(data))
		require.Equal(t, err == nil, header != nil)
	})
}

package broker_test

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/backupfile"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// restored returns a new broker that has been restored from a backup.
func restored(t *testing.T, backup *bytes.Buffer) *broker.Broker {
	file, err := backupfile.NewReader(backup)
	require.NoError(t, err)
	return brokertest.Start(t, func(config *broker.Config) {
		require.NoError(t, broker.Restore(t.Context(), *config, file))
	})
}

func TestRestoreReleasesTheLocksOfSubjectsAndKeepsTheirProgress(t *testing.T) {
	t.Parallel()
	source := brokertest.Start(t)
	lockOf := func(b *broker.Broker, key uint64) *kv.Versioned[*storedpb.SubjectLock] {
		lock, err := kv.NewState(b).SubjectLock(t.Context(), &storedpb.QueuedDelivery{Tenant: 1, SubjectKey: key})
		require.NoError(t, err)
		return lock
	}
	held, free := lockOf(source, 1), lockOf(source, 3)
	held.Value = &storedpb.SubjectLock{Holder: 5, Waiting: []*storedpb.QueuedDelivery{{Attempts: 2}}}
	free.Value = &storedpb.SubjectLock{WakeAt: 9}
	require.NoError(t, held.Save(t.Context()))
	require.NoError(t, free.Save(t.Context()))
	var backup bytes.Buffer
	require.NoError(t, source.Backup(t.Context(), &backup, nil))

	target := restored(t, &backup)
	require.Zero(t, lockOf(target, 1).Value.GetHolder())
	require.EqualValues(t, 2, lockOf(target, 1).Value.GetWaiting()[0].GetAttempts())
	require.EqualValues(t, 9, lockOf(target, 3).Value.GetWakeAt())
}

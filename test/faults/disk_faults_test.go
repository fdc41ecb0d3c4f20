package faults

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// cutPower kills the processes that have a disk, and discards everything that they had not synced.
func (c *cluster) cutPower() {
	c.withRequestsInFlight(func(*harness.Process) { c.powerOff() })
	c.hold()
	c.Start(c.t)
}

func (c *cluster) powerOff() {
	for p := range c.disks {
		p.Freeze(c.t) // They must stop together, which is quicker than killing them.
	}
	for p, disk := range c.disks {
		p.Kill(c.t)
		require.NoError(c.t, os.WriteFile(filepath.Join(disk.Dir(), "unsynced"), []byte("data"), 0o600))
		disk.CutPower()
		disk.RestorePower()
		survived, _ := os.ReadFile(filepath.Join(disk.Dir(), "unsynced"))
		require.Empty(c.t, survived, "a write that was never synced has survived, so this was no power cut")
	}
}

// slowDisks makes the writes to one disk, or to all of them, take between 100 ms and a few seconds.
func (c *cluster) slowDisks() {
	stall, total, all := 100*time.Millisecond<<c.random.IntN(7), c.holdTime()+2*time.Second, c.random.IntN(2) == 0
	leader := c.Process(harness.Ingest)
	if len(c.Brokers) > 0 {
		leader = c.Brokers[c.leader()]
	}
	c.current.struck = time.Now()
	var stalls sync.WaitGroup
	for p, disk := range c.disks {
		if all || p == leader {
			stalls.Go(func() { disk.Stall(stall, total) })
		}
	}
	stalls.Wait()
}

func (c *cluster) emptyDisk() {
	c.damageLeader(func(store string) { require.NoError(c.t, os.RemoveAll(store)) })
}

// corruptDisk flips a bit in one of the broker's message blocks or Raft snapshots, or cuts that file's end off. Every
// second time, the file holds events.
func (c *cluster) corruptDisk() {
	c.damageLeader(func(store string) {
		patterns := []string{"*/streams/RINGBACK_EVENTS/msgs/*.blk"}
		if c.random.IntN(2) == 0 {
			patterns = []string{"*/*/*/msgs/*.blk", "*/*/*/snapshots/*"}
		}
		var files []string
		for _, pattern := range patterns {
			found, err := filepath.Glob(filepath.Join(store, pattern))
			require.NoError(c.t, err)
			files = append(files, found...)
		}
		var path string
		var data []byte
		for len(data) == 0 {
			path = files[c.random.IntN(len(files))]
			var err error
			data, err = os.ReadFile(path)
			require.NoError(c.t, err)
		}
		at, size := c.random.IntN(len(data)), len(data)
		if c.random.IntN(3) == 0 {
			data = data[:at]
		} else {
			data[at] ^= 1 << c.random.IntN(8)
		}
		c.t.Logf("damaged %s at byte %d of %d, leaving %d", strings.TrimPrefix(path, store), at, size, len(data))
		require.NoError(c.t, os.WriteFile(path, data, 0o600))
	})
	c.Redis.Do(c.t, "FLUSHALL") // The history is now rebuilt from the events as that broker has them.
}

// damageLeader kills the leader of the EVENTS stream, damages its files and starts it again. If it refuses to start,
// its files are deleted, as its message asks. Once it has rejoined, it is made the leader again, so that anything that
// it lacks is missed.
func (c *cluster) damageLeader(damage func(store string)) {
	broker := c.Brokers[c.leader()]
	c.withRequestsInFlight(func(*harness.Process) { broker.Kill(c.t) })
	data := filepath.Join(broker.Dir, "data")
	if disk, found := c.disks[broker]; found {
		data = disk.Dir()
	}
	store := filepath.Join(data, "jetstream")
	require.DirExists(c.t, store)
	damage(store)
	broker.Launch(c.t)
	harness.Await(c.t, func() bool { return !broker.Running() || broker.Ready() == nil },
		"%s neither stops nor becomes ready", broker.Name)
	if !broker.Running() {
		broker.AwaitLog(c.t, "is damaged. If the other servers are ready, delete")
		c.t.Logf("%s refused to start", broker.Name)
		require.NoError(c.t, os.RemoveAll(store))
		broker.Start(c.t)
	}
	harness.Await(c.t, func() bool {
		if c.Brokers[c.leader()] == broker {
			return true
		}
		// If this request fails, the next round repeats it.
		_, _ = c.jetStream.Conn().Request("$JS.API.STREAM.LEADER.STEPDOWN.RINGBACK_EVENTS",
			fmt.Appendf(nil, `{"placement": {"preferred": %q}}`, broker.Name), time.Second)
		return false
	}, "%s does not become the leader again", broker.Name)
}

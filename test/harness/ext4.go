package harness

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

const (
	// ext4Size is the size of an Ext4Disk. It takes memory only for the blocks that have been written.
	ext4Size = 4 << 30
	// These are EXT4_IOC_SHUTDOWN and EXT4_GOING_FLAGS_NOLOGFLUSH in Linux's ext4.h.
	ext4Shutdown, ext4NoLogFlush = 0x8004587d, 2
	// mountImage mounts the image in a folder over that folder. The long commit interval keeps ext4 from syncing by
	// itself.
	mountImage = `mount -o loop,commit=300 "$1/image" "$1"`
)

// An Ext4Disk holds one process's data folder on a real ext4 file system, whose power can be cut. Its image is on a
// Disk, so it too disappears with the test's processes. It needs root.
type Ext4Disk struct{ disk *Disk }

// NewExt4Disk is like NewDisk.
func NewExt4Disk(t testing.TB, p *Process) *Ext4Disk {
	t.Helper()
	require.Zero(t, os.Geteuid(), "mounting a disk image needs root: run this with sudo")
	d := &Ext4Disk{NewDisk(t, p, ext4Size)}
	d.run(fmt.Sprintf(`truncate -s %d "$1/image" && mkfs.ext4 -q "$1/image"`, ext4Size))
	d.run(mountImage + ` && chmod 700 "$1"`)
	return d
}

// Dir returns the path through which the test can reach the disk.
func (d *Ext4Disk) Dir() string { return d.disk.Dir }

// run runs a shell script in the disk's namespace, with the mount point as $1. The script is not interrupted with the
// test, so that it cannot leave the file system frozen.
func (d *Ext4Disk) run(script string) {
	d.disk.t.Helper()
	cmd := exec.CommandContext(context.Background(), "nsenter",
		slices.Concat(d.disk.enter, []string{"sh", "-c", script, "sh", d.disk.mountPoint})...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	out, err := cmd.CombinedOutput()
	assert.NoError(d.disk.t, err, "%s: %s", script, out)
}

// Sync makes everything that has been written so far survive a power cut.
func (d *Ext4Disk) Sync() { d.run(`sync --file-system "$1"`) }

// CutPower stops the file system at once, so that it loses every write that has not been synced. Kill its process
// first, and call RestorePower before starting that again.
func (d *Ext4Disk) CutPower() {
	d.disk.t.Helper()
	dir, err := os.Open(d.Dir())
	require.NoError(d.disk.t, err)
	defer dir.Close()
	require.NoError(d.disk.t, unix.IoctlSetPointerInt(int(dir.Fd()), ext4Shutdown, ext4NoLogFlush))
}

// RestorePower mounts the file system again, which replays its journal.
func (d *Ext4Disk) RestorePower() { d.run(`umount "$1" && ` + mountImage) }

// Stall makes every write wait for up to stall, again and again, for about the given total time.
func (d *Ext4Disk) Stall(stall, total time.Duration) {
	d.run(fmt.Sprintf(`for i in $(seq %d); do fsfreeze -f "$1" || exit; sleep %f; fsfreeze -u "$1"; sleep 0.02; done`,
		max(total/stall, 1), stall.Seconds()))
}

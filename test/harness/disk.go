package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// A Disk is a tmpfs of a fixed size that holds one process's data folder. It is mounted in a mount namespace of its
// own, so it needs no privileges and disappears with the test's processes. Its files survive a restart.
type Disk struct {
	// Dir is the path through which the test can reach the disk.
	Dir string

	t          testing.TB
	mountPoint string
	enter      []string // The arguments with which nsenter joins the namespace.
}

// NewDisk puts the data folder of `ringback up` or `ringback nats` on a new disk. The process must not have started.
func NewDisk(t testing.TB, p *Process, size int64) *Disk {
	t.Helper()
	mountPoint := filepath.Join(p.Dir, "data")
	require.NoError(t, os.MkdirAll(mountPoint, 0o700))
	create, join := "-Urm", []string{"--user", "--preserve-credentials", "--mount"}
	if os.Geteuid() == 0 && exec.Command("unshare", "-m", "true").Run() == nil {
		create, join = "-m", []string{"--mount"}
	}
	holder := NewProcess(t, "disk of "+p.Name, "unshare", create, "sh", "-c",
		`mount -t tmpfs -o size="$1",mode=700 tmpfs "$2" && echo mounted && exec sleep infinity`,
		"sh", strconv.FormatInt(size, 10), mountPoint)
	holder.Launch(t)
	holder.AwaitLog(t, "mounted\n")

	pid := strconv.Itoa(holder.PID())
	enter := append([]string{"--target", pid}, join...)
	p.Path, p.Args = "nsenter", slices.Concat(enter, []string{p.Path}, p.Args)
	return &Disk{Dir: filepath.Join("/proc", pid, "root", mountPoint), t: t, mountPoint: mountPoint, enter: enter}
}

// Fill takes all the space that is free now, as another program might.
func (d *Disk) Fill() {
	d.t.Helper()
	file, err := os.OpenFile(filepath.Join(d.Dir, "filler"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	require.NoError(d.t, err)
	defer file.Close()
	for block := make([]byte, 1<<20); err == nil; {
		_, err = file.Write(block)
	}
	require.ErrorIs(d.t, err, syscall.ENOSPC)
}

// Free gives back the space that Fill took.
func (d *Disk) Free() {
	d.t.Helper()
	require.NoError(d.t, os.Remove(filepath.Join(d.Dir, "filler")))
}

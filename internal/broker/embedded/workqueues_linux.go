package embedded

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// syncFlag is FS_SYNC_FL, which `chattr +S` sets. The files that are created in a folder inherit it.
const syncFlag = 0x8

// syncAllWrites makes the writes to all present and future files in a folder synchronous.
func syncAllWrites(dir string) error {
	changed, err := setSyncFlag(dir)
	if !changed {
		return err
	}
	files, err := os.ReadDir(dir)
	for _, file := range files {
		if _, fileErr := setSyncFlag(filepath.Join(dir, file.Name())); !errors.Is(fileErr, fs.ErrNotExist) {
			err = errors.Join(err, fileErr)
		}
	}
	return err
}

// setSyncFlag sets the flag, syncs what has been written without it, and reports whether it was missing.
func setSyncFlag(path string) (changed bool, err error) {
	file, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer file.Close()
	flags, err := unix.IoctlGetUint32(int(file.Fd()), unix.FS_IOC_GETFLAGS)
	if err != nil || flags&syncFlag != 0 {
		return false, err
	}
	if err := unix.IoctlSetPointerInt(int(file.Fd()), unix.FS_IOC_SETFLAGS, int(flags|syncFlag)); err != nil {
		return false, err
	}
	return true, file.Sync()
}

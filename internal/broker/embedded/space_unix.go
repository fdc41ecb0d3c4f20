//go:build linux || darwin

package embedded

import "syscall"

// measureSpace returns the size and the free space of the file system that holds dir.
func measureSpace(dir string) space {
	var fs syscall.Statfs_t
	if syscall.Statfs(dir, &fs) != nil || fs.Blocks == 0 {
		return space{unknownSize, unknownSize}
	}
	block := uint64(fs.Bsize)
	return space{total: int64(min(fs.Blocks*block, maxSize)), free: int64(min(fs.Bavail*block, maxSize))}
}

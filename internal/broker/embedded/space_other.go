//go:build !linux && !darwin

package embedded

// measureSpace cannot measure the file system on this platform. A full disk is noticed only when a write fails.
func measureSpace(string) space { return space{unknownSize, unknownSize} }

// Package version says which build of Ringback this is.
package version

import "runtime/debug"

var stamp string //nolint:gochecknoglobals // The linker sets it, and can set nothing but a variable.

// String is the version that the linker stamped, else the one that `go install` recorded, else "devel".
func String() string {
	if stamp != "" {
		return stamp
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

// Package version reports the version of this build, for the command line, logs and traces.
package version

import "runtime/debug"

var stamp string //nolint:gochecknoglobals // Set with -ldflags -X, which needs a package variable.

// String returns the version set at link time, or else the one that `go install` recorded, or else "devel".
func String() string {
	if stamp != "" {
		return stamp
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

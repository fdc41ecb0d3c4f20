package certs

import (
	"log/slog"
	"os"
	"slices"
	"sync"
)

// Reloading holds a value that was loaded from files. It is safe for concurrent use.
type Reloading[T any] struct {
	paths  []string
	load   func() (*T, error)
	logger *slog.Logger

	mu       sync.Mutex
	value    *T
	versions []os.FileInfo // The files as they were before value was loaded.
	problem  string        // The last error that was logged.
}

// Load calls load, and returns a Reloading that calls it again when any of the files has changed. logger may be nil.
func Load[T any](paths []string, logger *slog.Logger, load func() (*T, error)) (*Reloading[T], error) {
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	versions := stat(paths)
	value, err := load()
	if err != nil {
		return nil, err
	}
	return &Reloading[T]{paths: paths, load: load, logger: logger, value: value, versions: versions}, nil
}

// Current returns the value for the files as they are now. If they cannot be loaded, for example because only one of a
// certificate and its key has been replaced so far, it returns the last good value. For a nil receiver it returns nil.
func (r *Reloading[T]) Current() *T {
	if r == nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	versions := stat(r.paths)
	if slices.EqualFunc(versions, r.versions, sameVersion) {
		return r.value
	}
	value, err := r.load()
	if err == nil {
		r.value, r.versions, r.problem = value, versions, ""
		r.logger.Info("reloaded certificates", "files", r.paths)
	} else if err.Error() != r.problem {
		r.problem = err.Error()
		r.logger.Warn("changed certificates cannot be loaded, so the previous ones stay in use", "error", err)
	}
	return r.value
}

// stat describes each file, or gives nil for one that is missing. It follows symbolic links, which is how Kubernetes
// replaces the files of a Secret.
func stat(paths []string) []os.FileInfo {
	versions := make([]os.FileInfo, len(paths))
	for i, path := range paths {
		versions[i], _ = os.Stat(path) // Loading the file reports the error.
	}
	return versions
}

func sameVersion(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.ModTime().Equal(b.ModTime()) && a.Size() == b.Size()
}

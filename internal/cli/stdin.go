package cli

import (
	"context"
	"os"
)

// stdin wraps standard input so that Read returns when the command is interrupted. Closing the file would not unblock a
// pending read.
type stdin struct {
	*os.File
	interrupted <-chan struct{}
}

func (s stdin) Read(into []byte) (int, error) {
	var (
		n    int
		err  error
		done = make(chan struct{})
	)
	go func() {
		defer close(done)
		n, err = s.File.Read(into)
	}()
	select {
	case <-done:
		return n, err
	case <-s.interrupted:
		return 0, context.Canceled
	}
}

package harness

import (
	"fmt"
	"testing"
	"time"
)

// WaitTimeout is how long any one wait or call may take. It is long so that a busy machine fails no test.
const WaitTimeout = 90 * time.Second

// Await polls until done returns true. After WaitTimeout it fails the test with the formatted message.
func Await(t testing.TB, done func() bool, format string, args ...any) {
	t.Helper()
	Eventually(t, func() error {
		if done() {
			return nil
		}
		return fmt.Errorf(format, args...)
	})
}

// Eventually polls until check passes, and fails the test with its last error if it never does.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	if err := Poll(WaitTimeout, check); err != nil {
		t.Fatalf("timed out after %v: %v", WaitTimeout, err)
	}
}

// Poll calls check at growing intervals until it returns nil or the limit has passed. It returns the last error.
func Poll(limit time.Duration, check func() error) error {
	deadline := time.Now().Add(limit)
	for pause := 2 * time.Millisecond; ; pause = min(pause*3/2, 200*time.Millisecond) {
		err := check()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		<-time.After(pause)
	}
}

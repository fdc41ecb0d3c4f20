package main

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// waitTimeout limits each wait. It is long so that a busy machine does not fail the test.
const waitTimeout = 15 * time.Minute

// command runs a program with the given input, and returns its standard output.
func command(ctx context.Context, input string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	var stderr strings.Builder
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		return string(out), fmt.Errorf("%s: %w\n%s", strings.Join(args, " "), err, &stderr)
	}
	return string(out), nil
}

// await calls check until it returns nil. If it never does, await returns its last error.
func await(ctx context.Context, check func() error) error {
	deadline := time.Now().Add(waitTimeout)
	for {
		err := check()
		if err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
		<-time.After(2 * time.Second)
	}
}

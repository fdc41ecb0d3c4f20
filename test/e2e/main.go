// Command e2e installs Ringback on a Kubernetes cluster, and publishes continuously while it upgrades, restarts and
// scales the installation. It fails if a publish fails or an event is lost. `make e2e` runs it from the top of the
// checkout, and docs/kubernetes.md describes its variables.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	only := flag.String("only", "", "run only this `scenario`: helm or released")
	flag.Parse()
	log.SetFlags(log.Ltime)
	if err := run(*only); err != nil {
		log.Fatal("FAIL: ", err)
	}
	log.Print("PASS")
}

func run(only string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if only != "" && only != "helm" && only != "released" {
		return fmt.Errorf("there is no scenario %q: choose helm or released", only)
	}
	if os.Getenv("KUBECONFIG") == "" {
		return errors.New("KUBECONFIG is not set: run `make e2e`, which then starts a node")
	}
	dir, err := os.MkdirTemp("", "ringback-e2e")
	if err != nil {
		return fmt.Errorf("create a folder: %w", err)
	}
	defer os.RemoveAll(dir)
	images, err := newImages(dir)
	if err != nil {
		return err
	}
	err = errors.Join(
		images.build(ctx, "traffic", "", images.current),
		images.build(ctx, "redis", "", images.current),
		images.build(ctx, "ringback", ".", images.current))
	if err != nil {
		return err
	}

	var failures []error
	for _, s := range []struct {
		name  string
		steps func(*installation) []step
	}{{"helm", helmSteps}, {"released", releasedSteps}} {
		if only == "" || only == s.name {
			in := newInstallation(s.name, dir, images)
			failures = append(failures, in.run(ctx, s.steps(in)))
		}
	}
	return errors.Join(failures...)
}

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"strings"
	"time"
)

// An installation is one Ringback in a namespace of its own, with a pod that publishes to it.
type installation struct {
	name, namespace string
	dir             string
	images          *images
	prefix          string // Of the names of its resources.
	released        bool   // It starts as the first release.
}

// A step starts one change of an installation. The first step of a scenario installs Ringback.
type step struct {
	name  string
	start func(context.Context) error
}

func newInstallation(name, dir string, images *images) *installation {
	return &installation{
		name: name, namespace: "ringback-e2e-" + strings.ToLower(rand.Text()[:6]), dir: dir, images: images,
	}
}

func (in *installation) kubectl(ctx context.Context, input string, args ...string) (string, error) {
	return command(ctx, input, append([]string{"kubectl", "--namespace", in.namespace}, args...)...)
}

func (in *installation) kubectlStep(args ...string) step {
	return step{strings.Join(args, " "), func(ctx context.Context) error {
		_, err := in.kubectl(ctx, "", args...)
		return err
	}}
}

// run creates the namespace, carries out the steps, and deletes the namespace.
func (in *installation) run(ctx context.Context, steps []step) error {
	namespace := fmt.Sprintf("apiVersion: v1\nkind: Namespace\n"+
		"metadata: {name: %s, labels: {pod-security.kubernetes.io/enforce: restricted}}", in.namespace)
	if _, err := in.kubectl(ctx, namespace, "create", "-f", "-"); err != nil {
		return err
	}
	err := in.runSteps(ctx, steps)
	ctx = context.WithoutCancel(ctx)
	if err != nil {
		in.printState(ctx)
		err = fmt.Errorf("%s: %w", in.name, err)
	}
	_, deleteErr := in.kubectl(ctx, "", "delete", "namespace", in.namespace, "--wait=false")
	return errors.Join(err, deleteErr)
}

func (in *installation) runSteps(ctx context.Context, steps []step) error {
	var traffic *traffic
	for _, s := range steps {
		log.Printf("%s: %s", in.name, s.name)
		began := time.Now()
		err := s.start(ctx)
		if err == nil {
			err = in.awaitRollouts(ctx)
		}
		if err == nil && traffic == nil {
			traffic, err = startTraffic(ctx, in)
		}
		if err == nil {
			err = traffic.awaitProgress(ctx, began)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return traffic.finish(ctx)
}

// awaitRollouts waits until every workload is up to date and ready, and the old pods have gone. It fails if a container
// has crashed or been killed by a probe.
func (in *installation) awaitRollouts(ctx context.Context) error {
	workloads, err := in.kubectl(ctx, "", "get", "deployments,statefulsets", "--output=name")
	if err != nil {
		return err
	}
	for workload := range strings.FieldsSeq(workloads) {
		if _, err := in.kubectl(ctx, "", "rollout", "status", workload, "--timeout", waitTimeout.String()); err != nil {
			return err
		}
	}
	err = await(ctx, func() error { return in.requireNoPod(ctx, ".metadata.deletionTimestamp", "have not stopped") })
	if err != nil {
		return err
	}
	return in.requireNoPod(ctx, ".status.containerStatuses[0].restartCount>0", "have been restarted")
}

// requireNoPod returns an error that names the pods that match a JSONPath filter.
func (in *installation) requireNoPod(ctx context.Context, filter, problem string) error {
	pods, err := in.kubectl(ctx, "", "get", "pods", "--output=jsonpath={.items[?(@"+filter+")].metadata.name}")
	if err == nil && pods != "" {
		return fmt.Errorf("these pods %s: %s", problem, pods)
	}
	return err
}

// printState prints what helps to understand a failure.
func (in *installation) printState(ctx context.Context) {
	for _, args := range [][]string{
		{"get", "pods", "--output=wide"},
		{"get", "events", "--field-selector=type=Warning"},
		{"logs", "--selector=app.kubernetes.io/name", "--prefix", "--tail=20", "--ignore-errors"},
	} {
		out, err := in.kubectl(ctx, "", args...)
		if err != nil {
			log.Print(err)
		}
		fmt.Println(out)
	}
}

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"strconv"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/test/e2e/report"
)

// eventsAfterStep is how many events each producer must get accepted after a step, to show that it still works.
const eventsAfterStep = 20

// trafficManifest takes the image, the prefix of the Services, whether the first release is running, and the port.
const trafficManifest = `
apiVersion: v1
kind: Pod
metadata: {name: traffic, labels: {app.kubernetes.io/name: traffic}}
spec:
  securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
  containers:
    - name: traffic
      image: %[1]s
      args: ["-prefix=%[2]s", "-released=%[3]t"]
      env:
        - {name: ADMIN_KEY, valueFrom: {secretKeyRef: {name: ringback, key: admin-key}}}
        - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: to-traffic}
spec:
  podSelector: {matchLabels: {app.kubernetes.io/component: dispatcher}}
  policyTypes: [Egress]
  egress: [{to: [{podSelector: {matchLabels: {app.kubernetes.io/name: traffic}}}], ports: [{port: %[4]s}]}]
`

// traffic controls the pod that publishes and receives events. Its program is in the folder traffic.
type traffic struct {
	in      *installation
	latest  report.Report
	slowest time.Duration // The slowest publish of the current step.
	printed report.Report // The report at the end of the previous step.
}

func startTraffic(ctx context.Context, in *installation) (*traffic, error) {
	image := in.images.repository("traffic") + ":" + in.images.current
	manifest := fmt.Sprintf(trafficManifest, image, in.prefix, in.released, report.Port)
	_, err := in.kubectl(ctx, manifest, "create", "-f", "-")
	return &traffic{in: in}, err
}

// get calls a route of the pod through the API server, so that the test needs no access to the cluster's network.
func (t *traffic) get(ctx context.Context, route string) (string, error) {
	return t.in.kubectl(ctx, "", "get", "--raw",
		fmt.Sprintf("/api/v1/namespaces/%s/pods/traffic:%s/proxy/%s", t.in.namespace, report.Port, route))
}

// awaitReport reads the report until check accepts it.
func (t *traffic) awaitReport(ctx context.Context, check func(report.Report) error) error {
	return await(ctx, func() error {
		text, err := t.get(ctx, "report")
		if err != nil {
			return err
		}
		var r report.Report
		if err := json.Unmarshal([]byte(text), &r); err != nil {
			return fmt.Errorf("decode the report: %w", err)
		}
		t.latest, t.slowest = r, max(t.slowest, r.Slowest)
		return check(r)
	})
}

// awaitProgress waits until every producer has had more events accepted, and prints the figures of the step.
func (t *traffic) awaitProgress(ctx context.Context, began time.Time) error {
	var before map[string]int
	err := t.awaitReport(ctx, func(r report.Report) error {
		if before == nil {
			before = r.Accepted
		}
		for producer, accepted := range r.Accepted {
			if accepted < before[producer]+eventsAfterStep {
				return fmt.Errorf("the events of the producer %q are not accepted", producer)
			}
		}
		return nil
	})
	now, failures := t.latest, t.latest.Failures[len(t.printed.Failures):]
	log.Printf("    %v: %d accepted, %d failed, %d repeated; the slowest publish took %v",
		time.Since(began).Round(time.Second), now.Total()-t.printed.Total(), len(failures),
		now.Repeated-t.printed.Repeated, t.slowest)
	for _, failure := range failures[:min(len(failures), 10)] {
		log.Print("    ", failure)
	}
	t.printed, t.slowest = now, 0
	return err
}

// finish stops the publishing. It requires that no publish has failed, and that the receiver and the history have every
// accepted event.
func (t *traffic) finish(ctx context.Context) error {
	if _, err := t.get(ctx, "stop"); err != nil {
		return err
	}
	err := t.awaitReport(ctx, func(r report.Report) error {
		if r.Undelivered > 0 {
			return fmt.Errorf("%d accepted events were not delivered", r.Undelivered)
		}
		return nil
	})
	if err != nil {
		return err
	}
	r := t.latest
	if len(r.Failures) > 0 {
		return fmt.Errorf("%d publishes failed, of which the last was: %s", len(r.Failures), r.Failures[len(r.Failures)-1])
	}
	log.Printf("%s: all %d events were accepted and delivered, with %d repeats", t.in.name, r.Total(), r.Repeated)
	return await(ctx, func() error {
		count, err := t.get(ctx, "history")
		if err == nil && strings.TrimSpace(count) != strconv.Itoa(r.Total()) {
			return fmt.Errorf("the history has %s delivered events instead of %d", count, r.Total())
		}
		return err
	})
}

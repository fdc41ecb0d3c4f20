// Package faults injects faults into a cluster of real processes while clients publish, and then checks that nothing
// was lost.
//
// catalog_test.go lists the faults, such as killed processes, network partitions and power cuts. The producers, the
// receiver and Ringback's history each keep their own record of the run, and check_test.go compares the three.
// `make test` runs a short plan. `make faults` runs the long ones, which need root to mount disk images.
package faults

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

//nolint:gochecknoglobals // Test flags must be package variables.
var (
	long = flag.Bool("long", false, "inject every fault, into a cluster and into `ringback up`")
	seed = flag.Uint64("seed", 1, "seed of the schedule")
	only = flag.String("only", "", "inject only the faults whose names have one of these texts, with commas")
)

// A plan describes a run.
type plan struct {
	name           string
	up             bool // The system is `ringback up`, not separate services.
	ext4           bool // The brokers' disks can lose power and be slow.
	withoutFsync   bool
	events, faults int // The minimum number of each.
	// rate is for a mix of events to all the endpoints, and bulkRate for large batches. Both are in events a second.
	rate, bulkRate float64
	hold           time.Duration // The longest that a fault lasts before it is healed.
	takeover       time.Duration
	faultList      []fault
}

func longPlans() []plan {
	cluster := plan{
		name: "cluster", ext4: true, faults: 1, rate: 25, bulkRate: 300,
		hold: 20 * time.Second, takeover: 15 * time.Second, faultList: clusterFaults(),
	}
	up := plan{
		name: "up", up: true, ext4: true, events: 60_000, faults: 36, rate: 100, bulkRate: 2500,
		hold: 2 * time.Second, takeover: 5 * time.Second, faultList: upFaults(),
	}
	return []plan{cluster, up}
}

func TestFaultsLoseNothing(t *testing.T) {
	plans := []plan{{
		name: "short", events: 500, faults: 1, rate: 30,
		hold: time.Second, takeover: 5 * time.Second, faultList: oneOfEachKind(),
	}}
	if *long {
		plans = longPlans()
	}
	chosen := 0
	for _, plan := range plans {
		if *only != "" {
			plan.events, plan.faults, plan.faultList = 0, 1, named(plan.faultList, strings.Split(*only, ",")...)
		}
		if len(plan.faultList) == 0 {
			continue
		}
		chosen++
		t.Run(plan.name, plan.run)
		if len(named(slices.Clone(plan.faultList), "power cut")) > 0 {
			t.Run(plan.name+" without fsync", plan.runWithoutFsync)
		}
	}
	require.Positive(t, chosen, "no fault has that name")
}

// run injects the faults in rounds of two phases. The first has the faults that must not cause repeated requests, and
// the second those that may. The system drains after each phase, so that no fault of the second hides one of the first.
func (p plan) run(t *testing.T) {
	t.Logf("seed %d", *seed)
	c, started := newCluster(t, p), time.Now()
	for len(c.injections) < p.faults || c.producers.count() < p.events {
		for _, gentle := range []bool{true, false} {
			c.producers.start(t)
			for _, f := range shuffled(c.random, p.faultList) {
				if (f.effect == harmless) == gentle {
					c.inject(f)
				}
			}
			c.producers.stop(t)
			c.awaitDrained()
		}
	}
	e := c.gatherEvidence()
	result := check(e)
	report(os.Stdout, e, result, time.Since(started))
	if len(result.violations) > 0 {
		t.Error(summarize(result.violations))
	}
}

// runWithoutFsync is the control for the power cut: without fsync, the checker must find that events were lost.
func (p plan) runWithoutFsync(t *testing.T) {
	p.withoutFsync, p.faultList = true, nil
	c := newCluster(t, p)
	for _, disk := range c.disks {
		disk.Sync() // Without its tenants, the system could not even be asked what it has lost.
	}
	c.producers.start(t)
	harness.Await(t, func() bool { return c.producers.count() >= 1000 }, "too few events are accepted")
	c.producers.stop(t)
	c.powerOff()
	if c.Redis != nil { // The other processes lose their memory too, so that only the brokers' disks count.
		c.Kill(t)
		c.Redis.Kill(t)
	}
	c.Start(t)
	c.awaitHistory()
	lost := slices.DeleteFunc(check(c.gatherEvidence()).violations, func(v string) bool { return kindOf(v) != "lost" })
	t.Logf("%d deliveries of %d accepted events were lost", len(lost), c.producers.count())
	require.NotEmpty(t, lost)
}

func (c *cluster) gatherEvidence() evidence {
	e := evidence{events: c.producers.record(), injections: c.injections}
	harness.Eventually(c.t, func() (err error) {
		e.history, err = c.readHistory()
		return err
	})
	e.requests = c.receiver.record()
	return e
}

// summarize returns the first few violations of each kind, and how many there are.
func summarize(violations []string) string {
	const shown = 15
	var text strings.Builder
	counts := map[string]int{}
	for _, violation := range violations {
		counts[kindOf(violation)]++
		if counts[kindOf(violation)] <= shown {
			fmt.Fprintln(&text, violation)
		}
	}
	fmt.Fprintln(&text, "in all:", counts)
	return text.String()
}

func kindOf(violation string) string {
	kind, _, _ := strings.Cut(violation, ":")
	return kind
}

func shuffled(random *rand.Rand, faultList []fault) []fault {
	var out []fault
	for _, i := range random.Perm(len(faultList)) {
		out = append(out, faultList[i])
	}
	return out
}

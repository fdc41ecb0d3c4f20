// Package faults injects faults into a cluster of real processes while clients publish, and then checks that nothing
// was lost.
//
// catalog_test.go lists the faults, such as killed processes, network partitions and full storage. The producers, the
// receiver and Ringback's history each keep their own record of the run, and check_test.go compares the three.
// `make test` runs a short plan, and `make faults` a long one.
package faults

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

//nolint:gochecknoglobals // Test flags must be package variables.
var (
	long = flag.Bool("long", false, "inject every fault into every service, for 100,000 events and 50 faults at least")
	seed = flag.Uint64("seed", 1, "seed of the schedule")
	only = flag.String("only", "", "inject only the faults whose names have this text")
)

// A plan sets the size of a run.
type plan struct {
	events, faults int           // The minimum number of each.
	rate           float64       // Events a second.
	hold           time.Duration // The longest that a fault lasts before it is healed.
	takeover       time.Duration
	faultList      []fault
}

func choosePlan() plan {
	if *long {
		return plan{events: 100_000, faults: 50, rate: 250, hold: 20 * time.Second,
			takeover: 15 * time.Second, faultList: everyFault()}
	}
	return plan{events: 500, faults: 1, rate: 30, hold: time.Second, takeover: 5 * time.Second, faultList: oneOfEachKind()}
}

// TestFaultsLoseNothing runs rounds of two phases. The first injects the faults that must not cause duplicate requests;
// the second injects those that may. The system drains after each phase, so that a duplicate is attributed to the right
// one.
func TestFaultsLoseNothing(t *testing.T) {
	plan := choosePlan()
	if *only != "" {
		plan.events, plan.faults, plan.faultList = 0, 1, named(everyFault(), *only)
		require.NotEmpty(t, plan.faultList, "no fault has that name")
	}
	t.Logf("seed %d", *seed)
	c := newCluster(t, plan, rand.New(rand.NewPCG(*seed, 0)))

	started := time.Now()
	var e evidence
	for len(e.injections) < plan.faults || c.producers.count() < plan.events {
		for _, mayDuplicate := range []bool{false, true} {
			phase := span{from: time.Now()}
			c.producers.start(t, plan.rate)
			for _, f := range shuffled(c.random, plan.faultList) {
				if f.mayDuplicate == mayDuplicate {
					e.injections = append(e.injections, c.inject(f))
				}
			}
			c.producers.stop(t)
			c.awaitDrained()
			phase.until = time.Now()
			if mayDuplicate {
				e.duplicatePhases = append(e.duplicatePhases, phase)
			}
		}
	}

	e.events, e.kills = c.producers.record(), c.dispatcherKills
	var result findings
	harness.Eventually(t, func() (err error) { // A history that is being rebuilt may lag.
		e.history, err = c.readHistory()
		if err != nil {
			return err
		}
		e.requests = c.receiver.record()
		result = check(e)
		if len(result.violations) > 0 {
			return fmt.Errorf("%d violations:\n%s", len(result.violations),
				strings.Join(result.violations[:min(30, len(result.violations))], "\n"))
		}
		return nil
	})
	report(os.Stdout, e, result, time.Since(started))
}

func shuffled(random *rand.Rand, faultList []fault) []fault {
	var out []fault
	for _, i := range random.Perm(len(faultList)) {
		out = append(out, faultList[i])
	}
	return out
}

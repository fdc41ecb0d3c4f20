// Package faults breaks a cluster of real processes while clients publish, and then checks that nothing was lost.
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

//nolint:gochecknoglobals // Test flags have no other place.
var (
	long = flag.Bool("long", false, "inject every fault into every service, for 100,000 events and 50 faults at least")
	seed = flag.Uint64("seed", 1, "seed of the schedule")
	only = flag.String("only", "", "inject only the faults whose names have this text")
)

// A plan is the size of a run.
type plan struct {
	events, faults int           // The least of each.
	rate           float64       // Events a second.
	hold           time.Duration // The longest that a fault lasts before it is healed.
	takeover       time.Duration
	deck           []fault
}

func choosePlan() plan {
	if *long {
		return plan{events: 100_000, faults: 50, rate: 250, hold: 20 * time.Second, takeover: 15 * time.Second, deck: everyFault()}
	}
	return plan{events: 500, faults: 1, rate: 30, hold: time.Second, takeover: 5 * time.Second, deck: oneOfEachKind()}
}

// TestFaultsLoseNothing plays rounds of two acts. The first has the gentle faults, which must repeat no request; the
// second has the harsh ones. The system comes to rest after each, so that a repeat is never blamed on the wrong act.
func TestFaultsLoseNothing(t *testing.T) {
	plan := choosePlan()
	if *only != "" {
		plan.events, plan.faults, plan.deck = 0, 1, named(everyFault(), *only)
		require.NotEmpty(t, plan.deck, "no fault has that name")
	}
	t.Logf("seed %d", *seed)
	c := newCluster(t, plan, rand.New(rand.NewPCG(*seed, 0)))

	started := time.Now()
	var e evidence
	for len(e.injections) < plan.faults || c.producers.count() < plan.events {
		for _, harsh := range []bool{false, true} {
			act := span{from: time.Now()}
			c.producers.start(t, plan.rate)
			for _, f := range shuffled(c.random, plan.deck) {
				if f.harsh == harsh {
					e.injections = append(e.injections, c.inject(f))
				}
			}
			c.producers.stop(t)
			c.awaitRest()
			if act.until = time.Now(); harsh {
				e.harshActs = append(e.harshActs, act)
			}
		}
	}

	e.events, e.kills = c.producers.record(), c.dispatcherKills
	var result findings
	harness.Eventually(t, func() (err error) { // A history that is being rebuilt may lag.
		if e.history, err = c.readHistory(); err != nil {
			return err
		}
		e.requests = c.receiver.record()
		if result = check(e); len(result.violations) > 0 {
			return fmt.Errorf("%d violations:\n%s", len(result.violations), strings.Join(result.violations[:min(30, len(result.violations))], "\n"))
		}
		return nil
	})
	report(os.Stdout, e, result, time.Since(started))
}

func shuffled(random *rand.Rand, deck []fault) []fault {
	var out []fault
	for _, i := range random.Perm(len(deck)) {
		out = append(out, deck[i])
	}
	return out
}

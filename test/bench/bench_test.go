// Package bench measures the throughput, latency and resource use of the real binary, with fsync, authentication,
// signatures and the history enabled. It produces the figures in docs/performance.md.
//
// Each case in cases_test.go sets up a testbed: the servers, a caller that publishes events, and a sink that receives
// the deliveries. The case is run several times, each run yields a sample, and results_test.go prints the medians.
// CPU time and memory are read from the kernel in ways that need Linux. To run two of the cases once:
//
//	make bench BENCH=Delivery ARGS='-cases floor,single -runs 1 -seconds 10 -profiles /tmp'
package bench

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

//nolint:gochecknoglobals // Test flags must be package variables.
var (
	chosenCases = flag.String("cases", "", "the cases to run, with commas; all by default")
	runs        = flag.Int("runs", 3, "runs of each case; the median is reported")
	seconds     = flag.Float64("seconds", 5, "how long each run publishes")
	scale       = flag.Float64("scale", 1, "multiplies the backlogs and the number of hooks")
	profiles    = flag.String("profiles", "", "a folder in which to save the servers' profiles of each case's last run")
)

func runTime() time.Duration { return time.Duration(*seconds * float64(time.Second)) }

func scaled(n int) int { return max(1, int(float64(n)**scale)) }

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == relayCommand {
		fmt.Fprintln(os.Stderr, runRelay(os.Args[2], os.Args[3]))
		os.Exit(1)
	}
	m.Run()
}

// A benchCase sets a system up once, and returns the run to repeat on it.
type benchCase struct {
	name    string
	prepare func(*testing.B) func() sample
	once    bool // It takes too long to repeat.
}

func BenchmarkDelivery(b *testing.B) {
	cases := allCases()
	if *chosenCases != "" {
		var names []string
		for _, c := range cases {
			names = append(names, c.name)
		}
		chosen := strings.Split(*chosenCases, ",")
		for _, name := range chosen {
			if !slices.Contains(names, name) {
				b.Fatalf("there is no case %q; there are %s", name, strings.Join(names, ", "))
			}
		}
		cases = slices.DeleteFunc(cases, func(c benchCase) bool { return !slices.Contains(chosen, c.name) })
	}

	measured := results{}
	for _, c := range cases {
		b.Run(c.name, func(b *testing.B) {
			run := c.prepare(b)
			var samples []sample
			for len(samples) < *runs && (!c.once || len(samples) == 0) {
				samples = append(samples, run())
				fmt.Fprintf(os.Stderr, "%s: %v\n", c.name, samples[len(samples)-1])
			}
			measured[c.name] = summarize(samples)
			if s := measured[c.name]; s.lost > 0 || s.duplicates > 0 {
				b.Errorf("%d lost and %d duplicates in a run without faults", s.lost, s.duplicates)
			}
		})
	}
	measured.print(os.Stdout)
}

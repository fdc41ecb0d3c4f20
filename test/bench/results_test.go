package bench

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

// A sample holds the measurements of one run. Times are in seconds.
type sample struct {
	accepted, delivered float64 // Per second.
	median, p99         float64
	cpu                 float64 // Of the servers, for each event.
	stored              float64 // Bytes in the broker, for each event.
	memory              float64 // MiB.
	ready               float64
	lost, duplicates    int
}

func (s sample) String() string {
	return fmt.Sprintf("%.0f accepted/s, %.0f delivered/s, median %s, p99 %s, CPU %s, %.0f MiB, %d lost, %d duplicates",
		s.accepted, s.delivered, millis(s.median), millis(s.p99), micros(s.cpu), s.memory, s.lost, s.duplicates)
}

func (s sample) withFaultsOf(other sample) sample {
	s.lost, s.duplicates = s.lost+other.lost, s.duplicates+other.duplicates
	return s
}

// summarize returns the median of each measurement, except for the maximum of memory and the sums of lost and duplicate
// deliveries.
func summarize(samples []sample) sample {
	figures := func(s *sample) []*float64 {
		return []*float64{&s.accepted, &s.delivered, &s.median, &s.p99, &s.cpu, &s.stored, &s.ready}
	}
	var sum sample
	for i, figure := range figures(&sum) {
		var values []float64
		for _, s := range samples {
			values = append(values, *figures(&s)[i])
		}
		slices.Sort(values)
		*figure = values[len(values)/2]
	}
	for _, s := range samples {
		sum = sum.withFaultsOf(s)
		sum.memory = max(sum.memory, s.memory)
	}
	return sum
}

// results maps the name of a case to its measurements.
type results map[string]sample

// print writes the tables of the cases that were run, as Markdown.
func (r results) print(w io.Writer) {
	r.printThroughput(w)
	r.printLatency(w)
	r.printRetryLateness(w)
	r.printFootprint(w)
	r.printListing(w)
	fmt.Fprintln(w)
}

func (r results) printThroughput(w io.Writer) {
	t := table{w: w, head: []string{"case", "deliveries/s", "compared", "target",
		"accepted/s", "CPU an event", "peak MiB", "lost", "duplicates"}}
	for _, row := range []struct{ name, title, base, baseTitle, target string }{
		{"floor", "the floor: a relay that stores nothing", "", "", ""},
		{"single", "single publishes, 64 callers", "floor", "the floor", "42%"},
		{"rest", "the same over REST", "floor", "the floor", "36%"},
		{"batch", "`PublishBatch` of 100", "floor", "the floor", "75%"},
		{"https", "single publishes, HTTPS receivers", "single", "single publishes", ""},
		{"instant", "200 endpoints that respond at once", "", "", ""},
		{"slow", "200 endpoints that take 200 ms", "instant", "those", "90%"},
		{"fanout", "fan-out to 100 endpoints", "", "", ""},
		{"large", "64 KiB bodies", "", "", ""},
		{"largerandom", "64 KiB bodies that do not compress", "", "", ""},
		{"failing", "every first attempt fails", "single", "single publishes", "45%"},
		{"drain", count(float64(scaled(100_000))) + " held deliveries, when their endpoint resumes",
			"single", "single publishes", "100%"},
		{"replay", "a replay of " + count(float64(scaled(100_000))), "", "", ""},
		{"recovery", "a recovery of " + count(float64(scaled(100_000))), "single", "single publishes", "50%"},
		{"ordered", "one ordered endpoint, 50 ms receiver", "", "", ""},
		{"subjects", "the same, ordered by 1,000 subjects", "ordered", "that", "2000%"},
		{"manysubjects", "ordered by " + count(float64(scaled(1_000_000))) + " subjects, fast receiver", "", "", ""},
		{"unbatched", "one endpoint, 50 ms receiver", "", "", ""},
		{"batched", "the same, in batches of 100", "unbatched", "that", "1000%"},
		{"polled", "one polling endpoint, four pollers", "", "", ""},
		{"replicated", "separate processes, three broker replicas", "floor", "the floor", "11%"},
		{"single10", "single publishes, at ten times the size", "single", "the usual", ""},
		{"rest10", "REST, at ten times the size", "rest", "the usual", ""},
		{"batch10", "batches, at ten times the size", "batch", "the usual", ""},
		{"replicated10", "three replicas, at ten times the size", "replicated", "the usual", ""},
		{"dispatchers1", "1 dispatcher with 64 in flight, 200 ms receiver", "", "", ""},
		{"dispatchers2", "2 such dispatchers", "dispatchers1", "one", ""},
		{"dispatchers4", "4 such dispatchers", "dispatchers1", "one", "350%"},
		{"fewhooks", "broadcasts, 100 hooks registered", "", "", ""},
		{"manyhooks", "broadcasts, " + count(float64(max(100, scaled(100_000)))) + " hooks registered",
			"fewhooks", "those", "50%"},
	} {
		s, run := r[row.name]
		if !run {
			continue
		}
		compared := ""
		if base, run := r[row.base]; run {
			compared = fmt.Sprintf("%.0f%% of %s", 100*s.delivered/base.delivered, row.baseTitle)
		}
		t.row(row.title, count(s.delivered), compared, row.target,
			strings.TrimPrefix(count(s.accepted), "0"), micros(s.cpu), count(s.memory), fmt.Sprint(s.lost),
			fmt.Sprint(s.duplicates))
	}
}

func (r results) printLatency(w io.Writer) {
	t := table{w: w, head: []string{"100 events/s", "median", "p99", "target",
		"CPU an event, a neighbour's work included", "lost", "duplicates"}}
	for _, row := range []struct{ name, title, target string }{
		{"pacedfloor", "the floor", ""},
		{"paced", "alone", "median and CPU 3 times the floor's; p99 15 ms"},
		{"pacedreplicated", "separate processes, three broker replicas", "CPU half of the next row's"},
		{"pacedreleased", "the same with the first release", ""},
		{"hanging",
			"beside " + count(float64(scaled(100_000))) + " deliveries for a hanging endpoint, and 200 more that hang",
			"p99 50 ms"},
		{"burst", "beside another tenant's burst", "p99 50 ms"},
		{"retries", "beside " + count(float64(scaled(10_000))) + " retries that fall due together", "p99 50 ms"},
	} {
		if s, run := r[row.name]; run {
			t.row(row.title, millis(s.median), millis(s.p99), row.target,
				micros(s.cpu), fmt.Sprint(s.lost), fmt.Sprint(s.duplicates))
		}
	}
}

func (r results) printRetryLateness(w io.Writer) {
	t := table{w: w, head: []string{"lateness of a 1-second retry", "median", "p99", "target", "lost", "duplicates"}}
	for _, row := range []struct{ name, title string }{
		{"latedue", "beside " + count(float64(scaled(100_000))) + " retries that fall due together"},
		{"latehanging", "beside " + count(float64(scaled(1000))) + " endpoints that hang and are retried"},
		{"latebursts", "beside 20 tenants that burst, and whose first attempts all fail"},
	} {
		if s, run := r[row.name]; run {
			t.row(row.title, millis(s.median), millis(s.p99), "p99 1 s", fmt.Sprint(s.lost), fmt.Sprint(s.duplicates))
		}
	}
}

func (r results) printFootprint(w io.Writer) {
	t := table{w: w, head: []string{"`ringback up`", "measured", "target"}}
	if s, run := r["idle"]; run {
		t.row("ready to serve", fmt.Sprintf("%.2f s", s.ready), "1 s")
		t.row("memory, idle", count(s.memory)+" MiB", "50 MiB")
	}
	if s, run := r["single"]; run {
		t.row("peak memory at saturation: single, REST or batch",
			count(max(s.memory, r["rest"].memory, r["batch"].memory))+" MiB", "300 MiB")
		t.row("stored in JetStream, for a 1 KiB event with one attempt", count(s.stored)+" bytes", "")
	}
	if s, run := r["large"]; run {
		t.row("peak memory with 64 KiB bodies", count(s.memory)+" MiB", "400 MiB")
	}
	if s, run := r["widelarge"]; run {
		t.row("peak memory, one 1 MiB event to "+count(float64(scaled(250)))+" slow endpoints",
			count(s.memory)+" MiB", "250 MiB")
	}
	if s, run := r["widest"]; run {
		t.row("peak memory, one event to "+count(float64(scaled(10_000)))+" slow endpoints",
			count(s.memory)+" MiB", "250 MiB")
	}
	if s, run := r["paused"]; run {
		t.row("peak memory, with "+count(float64(scaled(1_000_000)))+" deliveries behind a paused endpoint",
			count(s.memory)+" MiB", "400 MiB")
		t.row("CPU while they wait", fmt.Sprintf("%.1f%% of a core", 100*s.cpu), "")
		t.row("lost of those", fmt.Sprint(s.lost), "")
	}
}

func (r results) printListing(w io.Writer) {
	t := table{w: w, head: []string{"`ListDeliveries`, a page of 50", "median", "p99", "target"}}
	for _, store := range []string{"SQLite", "Redis", "PostgreSQL"} {
		if s, run := r[strings.ToLower(store)+"few"]; run {
			t.row(store+", "+count(float64(scaled(100_000)))+" deliveries", millis(s.median), millis(s.p99), "")
		}
		if s, run := r[strings.ToLower(store)+"many"]; run {
			t.row(store+", "+count(float64(scaled(1_000_000)))+" deliveries", millis(s.median), millis(s.p99),
				"p99 20 ms, and twice the row above")
		}
	}
}

// A table is a Markdown table. Its header is printed only when it gets a row.
type table struct {
	w    io.Writer
	head []string
}

func (t *table) row(cells ...string) {
	if t.head != nil {
		fmt.Fprintf(t.w, "\n| %s |\n|---|%s\n", strings.Join(t.head, " | "), strings.Repeat("--:|", len(t.head)-1))
		t.head = nil
	}
	fmt.Fprintf(t.w, "| %s |\n", strings.Join(cells, " | "))
}

func count(n float64) string { return humanize.Comma(int64(math.Round(n))) }

func millis(seconds float64) string { return fmt.Sprintf("%.1f ms", seconds*1e3) }

func micros(seconds float64) string { return count(seconds*1e6) + " µs" }

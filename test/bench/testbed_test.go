package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// A testbed is the system under test, with the client that publishes to it and the sink that receives from it.
type testbed struct {
	b        *testing.B
	system   *harness.System // Nil for the baseline relay.
	servers  []*harness.Process
	grpcAddr string
	tenant   *harness.Tenant
	caller   *caller
	sink     *sink
}

func newUp(b *testing.B) *testbed { return newTestbed(b, harness.Up(b, harness.Set("pprof", "true"))) }

func newSeparate(b *testing.B, options ...harness.Option) *testbed {
	r := prepareSeparate(b, options...)
	r.system.Start(b)
	return r
}

func prepareSeparate(b *testing.B, options ...harness.Option) *testbed {
	r := newTestbed(b, harness.Separate(b, append(options, harness.Set("pprof", "true"), harness.Unstarted())...))
	for _, broker := range r.system.Brokers {
		broker.Set("pprof", "true")
	}
	r.servers = append(append(r.servers, r.system.Brokers...), r.system.Redis)
	return r
}

// newReplicated returns separate services on three broker replicas.
func newReplicated(b *testing.B) *testbed { return newSeparate(b, harness.Brokers(3)) }

// newReleasedReplicated is like newReplicated, but runs the first release.
func newReleasedReplicated(b *testing.B) *testbed {
	r := prepareSeparate(b, harness.Brokers(3))
	for _, p := range slices.Concat(r.system.Processes(), r.system.Brokers) {
		p.Path = harness.ReleasedBinary(b)
	}
	r.system.Start(b)
	return r
}

func newTestbed(b *testing.B, sys *harness.System) *testbed {
	return &testbed{b: b, system: sys, servers: sys.Processes(),
		grpcAddr: sys.Process(harness.Ingest).GRPCAddr, sink: newSink(b)}
}

// newBaseline returns a testbed that runs the relay instead of Ringback.
func newBaseline(b *testing.B) *testbed {
	self, err := os.Executable()
	require.NoError(b, err)
	r := &testbed{b: b, grpcAddr: harness.Addr(b), sink: newSink(b)}
	relay := harness.NewProcess(b, "relay", self, relayCommand, r.grpcAddr, r.sink.url(0, ok))
	relay.Launch(b)
	relay.AwaitLog(b, "listening")
	r.servers, r.caller = []*harness.Process{relay}, r.newCaller("floor", "no key is needed")
	return r
}

// withTenant creates the tenant that is measured, or several if the load has several.
func (r *testbed) withTenant(path string, l load) *testbed {
	r.tenant = r.createTenant(r.sink, path, l)
	r.caller = r.newCaller(r.tenant.ID, r.tenant.Secret)
	for range l.tenants - 1 {
		other := r.createTenant(r.sink, path, l)
		r.caller.addTenant(other.ID, other.Secret)
	}
	return r
}

// neighbour creates a tenant that is not measured.
func (r *testbed) neighbour(to *sink, path string, l load) *caller {
	tenant := r.createTenant(to, path, l)
	return r.newCaller(tenant.ID, tenant.Secret)
}

func (r *testbed) createTenant(to *sink, path string, l load) *harness.Tenant {
	tenant := r.system.Tenant(r.b)
	for i := range l.types {
		for j := range max(1, l.fanOut) {
			endpoint := &pb.Endpoint{Id: fmt.Sprint(typeName(i), "-", j), Url: to.url(i+j, path),
				EventTypes: []string{typeName(i)}}
			if path == failOnce || path == postponed {
				endpoint.Policy = harness.Retries(100*time.Millisecond, 100*time.Millisecond)
			}
			tenant.Endpoint(endpoint)
		}
	}
	return tenant
}

// measureThroughput returns a run that publishes as fast as it can. The measured time ends when the last delivery is
// in the history.
func (r *testbed) measureThroughput(l load) func() sample {
	return func() sample {
		defer r.profile()()
		r.sink.reset(false)
		cpu, stored, started := r.cpu(), r.storedBytes(), time.Now()
		accepted, err := r.caller.publishFor(r.b.Context(), l, runTime())
		require.NoError(r.b, err)
		publishing, deliveries := time.Since(started), accepted*max(1, l.fanOut)
		r.sink.await(deliveries)
		r.awaitIdle()
		took := time.Since(started)

		s := r.sink.totals(deliveries)
		s.accepted = float64(accepted) / publishing.Seconds()
		s.delivered = float64(deliveries-s.lost) / took.Seconds()
		s.cpu = (r.cpu() - cpu) / float64(accepted)
		s.stored = float64(r.storedBytes()-stored) / float64(accepted)
		s.memory = memory(r.b, "VmHWM", r.servers...)
		return s
	}
}

// measureLatency publishes 100 events per second. Latency is measured from the scheduled publish time, so that it
// includes stalls.
func (r *testbed) measureLatency(settle func()) sample {
	const interval = 10 * time.Millisecond
	defer r.profile()()
	r.sink.reset(true)
	l, n := standardLoad(), int(runTime()/interval)
	cpu, started := r.cpu(), time.Now()
	var calls errgroup.Group
	for i := range n {
		due := started.Add(time.Duration(i+1) * interval)
		<-time.After(time.Until(due))
		calls.Go(func() error { return r.caller.publish(r.b.Context(), l, i, l.body(due)) })
	}
	require.NoError(r.b, calls.Wait())
	r.sink.await(n)
	cpu = r.cpu() - cpu
	settle()
	s := r.sink.totals(n)
	s.cpu = cpu / float64(n)
	return s
}

func (r *testbed) measureLatencyAlone() sample { return r.measureLatency(r.awaitIdle) }

// awaitIdle waits until every queue is empty and the history has caught up.
func (r *testbed) awaitIdle() {
	if r.system != nil {
		r.awaitStatus(func(s *pb.Status) bool { return s.GetReady()+s.GetInLanes()+s.GetScheduled()+s.GetHistoryLag() == 0 })
	}
}

// awaitStatus polls frequently, because the wait may be part of the measured time. It fails once the status stops
// changing.
func (r *testbed) awaitStatus(done func(*pb.Status) bool) *pb.Status {
	for last, changed := "", time.Now(); ; <-time.After(25 * time.Millisecond) {
		status, err := r.system.Status(r.b)
		require.NoError(r.b, err)
		if done(status) {
			return status
		}
		if status.String() != last {
			last, changed = status.String(), time.Now()
		}
		require.Less(r.b, time.Since(changed), harness.WaitTimeout, "the system is stuck at %v", status)
	}
}

func (r *testbed) storedBytes() int64 {
	if r.system == nil {
		return 0
	}
	return r.awaitStatus(func(*pb.Status) bool { return true }).GetStoredBytes()
}

// profile starts the servers' CPU profiles, if requested. It returns a function that waits for them, and for the heap
// profiles that are taken when they end.
func (r *testbed) profile() func() {
	var saving sync.WaitGroup
	if *profiles == "" || r.system == nil {
		return saving.Wait
	}
	require.NoError(r.b, os.MkdirAll(*profiles, 0o755))
	for _, p := range slices.Concat(r.system.Processes(), r.system.Brokers) {
		saving.Go(func() {
			r.saveProfile(p, fmt.Sprint("profile?seconds=", max(1, int(*seconds))), "cpu")
			r.saveProfile(p, "heap", "heap")
		})
	}
	return saving.Wait
}

func (r *testbed) saveProfile(p *harness.Process, path, extension string) {
	data, err := p.Ops("/debug/pprof/" + path)
	if err == nil {
		name := filepath.Base(r.b.Name()) + "." + p.Name + "." + extension
		err = os.WriteFile(filepath.Join(*profiles, name), []byte(data), 0o644)
	}
	if err != nil {
		r.b.Error(err)
	}
}

// cpu returns the CPU seconds that the servers have used, in user and kernel mode.
func (r *testbed) cpu() (seconds float64) {
	for _, p := range r.servers {
		// This is the clock that clock_getcpuclockid returns on Linux. /proc counts only in steps of 10 ms.
		var used unix.Timespec
		require.NoError(r.b, unix.ClockGettime(^int32(p.PID())<<3|2, &used))
		seconds += time.Duration(used.Nano()).Seconds()
	}
	return seconds
}

// memory returns the sum of one field of /proc/PID/status over the processes, in MiB. VmRSS is the current resident
// size, and VmHWM is its peak.
func memory(b *testing.B, line string, processes ...*harness.Process) float64 {
	var kib float64
	for _, p := range processes {
		fields := strings.Fields(procFile(b, p, "status"))
		kib += number(b, fields[slices.Index(fields, line+":")+1])
	}
	return kib / 1024
}

func procFile(b *testing.B, p *harness.Process, name string) string {
	data, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.PID(), name))
	require.NoError(b, err)
	return string(data)
}

func number(b *testing.B, text string) float64 {
	n, err := strconv.ParseFloat(text, 64)
	require.NoError(b, err)
	return n
}

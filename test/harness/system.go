// Package harness runs the real binary for black-box tests.
//
//	sys := harness.Up(t) // or harness.Separate(t, harness.Replicas(harness.Dispatcher, 2))
//	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(200))
//	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Second)})
//	id := tenant.Send(`{"n":1}`)
//	tenant.AwaitState(id, harness.Delivered)
//
// Everything listens on loopback, keeps its files in the test's folders and ends with the test. Parallel subtests can
// share a System, with a Tenant each. RINGBACK_TEST_LOGS names a folder in which to keep every process's log.
package harness

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A System is a running Ringback. It may deliver to 127.0.0.0/8, and trusts its CA.
type System struct {
	AdminKey  string
	MasterKey string
	Admin     *Client // Authenticates with the admin key.
	URL       string  // The URL of the first gateway, which is also the public URL.
	CA        *CA
	DataDir   string     // Only for Up.
	Redis     *Process   // Nil if the system has none.
	Brokers   []*Process // Empty for Up.

	t        testing.TB
	setup    setup
	services map[Service][]*Process
	api      *connections
}

// Up starts `ringback up`.
func Up(t testing.TB, options ...Option) *System {
	t.Helper()
	s := newSystem(t, options)
	if s.setup.redis {
		s.Redis = NewRedis(t)
	}
	p := NewProcess(t, "up", Binary(t), "up")
	p.GRPCAddr, p.HTTPAddr = Addr(t), strings.TrimPrefix(s.URL, "http://")
	s.DataDir = filepath.Join(p.Dir, "data")
	p.Set("data-dir", s.DataDir)
	for _, service := range Services() {
		p.Args = append(p.Args, s.setup.flags[service]...)
		s.services[service] = []*Process{p}
	}
	s.configure(p)
	return s.open()
}

// Separate starts each service as a process of its own, with `ringback nats` and Redis.
func Separate(t testing.TB, options ...Option) *System {
	t.Helper()
	s := newSystem(t, options)
	s.Brokers = newBrokers(t, s.setup.brokers, s.setup.route)
	if !s.setup.noRedis {
		s.Redis = NewRedis(t)
	}
	for _, service := range Services() {
		for range s.setup.replicas[service] {
			s.Add(service)
		}
	}
	return s.open()
}

// Both runs the test twice, in parallel: on Up, and on Separate with two dispatchers.
func Both(t *testing.T, test func(*testing.T, *System), options ...Option) {
	t.Run("up", func(t *testing.T) {
		t.Parallel()
		test(t, Up(t, options...))
	})
	t.Run("separate", func(t *testing.T) {
		t.Parallel()
		test(t, Separate(t, append([]Option{Replicas(Dispatcher, 2)}, options...)...))
	})
}

func newSystem(t testing.TB, options []Option) *System {
	master := make([]byte, 32)
	_, _ = rand.Read(master)
	return &System{
		AdminKey:  "admin-" + rand.Text(),
		MasterKey: base64.StdEncoding.EncodeToString(master),
		URL:       "http://" + Addr(t),
		CA:        NewCA(t),
		t:         t,
		setup:     newSetup(options),
		services:  map[Service][]*Process{},
	}
}

func (s *System) open() *System {
	s.t.Helper()
	s.api = connect(s.t, s.grpcAddrs(Ingest), s.grpcAddrs(Query))
	s.Admin = s.Client(Bearer(s.AdminKey))
	if !s.setup.unstarted {
		s.Start(s.t)
	}
	return s
}

// Add prepares one more replica of a service in a system created by Separate, without starting it. Existing clients and
// gateways do not use the new replica.
func (s *System) Add(service Service) *Process {
	s.t.Helper()
	name := fmt.Sprintf("%s-%d", service, len(s.services[service])+1)
	p := NewProcess(s.t, name, Binary(s.t), append([]string{string(service)}, s.setup.flags[service]...)...)
	switch service {
	case Ingest, Query:
		p.GRPCAddr = Addr(s.t)
	case Gateway:
		p.HTTPAddr = strings.TrimPrefix(s.URL, "http://")
		if len(s.services[Gateway]) > 0 {
			p.HTTPAddr = Addr(s.t)
		}
		p.Set("ingest-addr", strings.Join(s.grpcAddrs(Ingest), ","))
		p.Set("query-addr", strings.Join(s.grpcAddrs(Query), ","))
	}
	p.Set("nats-url", s.NATSURL())
	p.Set("nats-replicas", strconv.Itoa(len(s.Brokers)))
	s.configure(p)
	s.services[service] = append(s.services[service], p)
	return p
}

func (s *System) configure(p *Process) {
	p.OpsAddr = Addr(s.t)
	p.Set("ops-addr", p.OpsAddr)
	p.Set("grpc-addr", p.GRPCAddr)
	p.Set("http-addr", p.HTTPAddr)
	p.Set("public-url", s.URL)
	p.Set("admin-key", s.AdminKey)
	p.Set("master-key", s.MasterKey)
	p.Set("allow-net", "127.0.0.0/8")
	p.Set("ca-file", s.CA.File)
	if s.Redis != nil {
		p.Set("redis-url", "redis://"+s.Redis.Addr)
	}
	if s.setup.config != "" {
		p.Args = append(p.Args, "--config", WriteFile(s.t, "ringback.yaml", s.setup.config))
	}
	for _, setting := range s.setup.settings {
		p.Set(setting[0], setting[1])
	}
	p.Env = append(p.Env, s.setup.env...)
}

// NATSURL returns the brokers' URLs, separated by commas.
func (s *System) NATSURL() string {
	var urls []string
	for _, broker := range s.Brokers {
		urls = append(urls, "nats://"+broker.Addr)
	}
	return strings.Join(urls, ",")
}

func (s *System) grpcAddrs(service Service) []string {
	var addrs []string
	for _, p := range s.services[service] {
		addrs = append(addrs, p.GRPCAddr)
	}
	return addrs
}

// Process returns the first process that runs a service. With Up, one process runs them all.
func (s *System) Process(service Service) *Process { return s.services[service][0] }

// Processes returns the processes of the given services, or of all services if none is given. It excludes Redis and the
// brokers.
func (s *System) Processes(services ...Service) []*Process {
	if len(services) == 0 {
		services = Services()
	}
	var all []*Process
	for _, service := range services {
		all = append(all, s.services[service]...)
	}
	return slices.Compact(all)
}

// Start starts whatever is not running, stores included, and waits until all is ready.
func (s *System) Start(t testing.TB) {
	t.Helper()
	stores := slices.Clone(s.Brokers)
	if s.Redis != nil {
		stores = append(stores, s.Redis)
	}
	for _, group := range [][]*Process{stores, s.Processes(Ingest, Dispatcher, Audit, Query), s.Processes(Gateway)} {
		for _, p := range group {
			if !p.Running() {
				p.Launch(t)
			}
		}
		for _, p := range group {
			p.AwaitReady(t)
		}
	}
}

// Stop stops the services gracefully, and leaves Redis and the brokers running.
func (s *System) Stop(t testing.TB) {
	t.Helper()
	for _, p := range slices.Backward(s.Processes()) {
		if p.Running() {
			p.Stop(t)
		}
	}
}

// Restart calls Stop and then Start.
func (s *System) Restart(t testing.TB) {
	t.Helper()
	s.Stop(t)
	s.Start(t)
}

// Kill sends SIGKILL to the services and the brokers. Redis keeps running.
func (s *System) Kill(t testing.TB) {
	t.Helper()
	for _, p := range append(s.Processes(), s.Brokers...) {
		if p.Running() {
			p.Kill(t)
		}
	}
}

// Log returns the combined output of the services.
func (s *System) Log() string {
	var log strings.Builder
	for _, p := range s.Processes() {
		log.WriteString(p.Log())
	}
	return log.String()
}

// Metric returns the sum of Process.Metric over the running services.
func (s *System) Metric(t testing.TB, name string, labels ...string) float64 {
	t.Helper()
	var sum float64
	for _, p := range s.Processes() {
		if p.Running() {
			sum += p.Metric(t, name, labels...)
		}
	}
	return sum
}

// Status calls GetStatus with the admin key.
func (s *System) Status(t testing.TB) (*pb.Status, error) {
	return s.Admin.GetStatus(t.Context(), &pb.GetStatusRequest{})
}

// AwaitIdle waits until the broker holds no queued or scheduled deliveries and the history has caught up.
func (s *System) AwaitIdle(t testing.TB) {
	t.Helper()
	Eventually(t, func() error {
		status, err := s.Status(t)
		if status.GetReady()+status.GetInLanes()+status.GetScheduled()+status.GetHistoryLag() > 0 {
			return fmt.Errorf("the system is not idle: %v", status)
		}
		return err
	})
}

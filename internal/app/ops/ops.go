// Package ops provides what operators use to monitor a process: health probes, Prometheus metrics, logs and traces.
// Package app serves the probes and metrics on --ops-addr, and passes the logger and the tracer to the services.
package ops

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/pprof"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// checkTimeout is how long the readiness checks may take in total before the process counts as not ready.
const checkTimeout = 2 * time.Second

// Check returns an error if a dependency of the process is unavailable.
type Check func(context.Context) error

// Readiness tracks whether a process is ready to serve. The zero value is not ready.
type Readiness struct {
	mu     sync.Mutex
	checks []Check
	up     bool
	live   func() error
}

// SetLiveness sets the check behind /healthz. It must fail only if restarting the process is the way to recover.
func (r *Readiness) SetLiveness(check func() error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.live = check
}

func (r *Readiness) checkLiveness() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.live == nil {
		return nil
	}
	return r.live()
}

// Up marks the process as started. From then on it is ready whenever all the checks pass.
func (r *Readiness) Up(checks []Check) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.checks, r.up = checks, true
}

// Down marks the process as not ready because it is stopping.
func (r *Readiness) Down() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.up = false
}

// Check returns nil if the process is ready. It runs the checks on every call and caches nothing.
func (r *Readiness) Check(ctx context.Context) error {
	r.mu.Lock()
	checks, up := r.checks, r.up
	r.mu.Unlock()
	if !up {
		return errors.New("starting, waiting for NATS, or stopping")
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	for _, check := range checks {
		if err := check(ctx); err != nil {
			return err
		}
	}
	return nil
}

// NewMetrics returns a Prometheus registry with the Go runtime and process collectors.
func NewMetrics() *prometheus.Registry {
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return metrics
}

// NewServer returns a server for /healthz, /readyz, /metrics and, if enablePProf is set, /debug/pprof/.
func NewServer(readiness *Readiness, metrics prometheus.Gatherer, enablePProf bool) *http.Server {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if err := readiness.checkLiveness(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if err := readiness.Check(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{DisableCompression: true}))
	if enablePProf {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
		// The command line may hold a password.
		mux.HandleFunc("GET /debug/pprof/cmdline", http.NotFound)
	}
	return &http.Server{
		Handler:           mux,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       30 * time.Second,
		IdleTimeout:       2 * time.Minute,
	}
}

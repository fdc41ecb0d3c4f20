// Package ops is what operators see of a process: its probes, metrics, log and traces.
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

// checkLimit is how long a part may take to answer before it counts as away.
const checkLimit = 2 * time.Second

// A Check is nil while a part that the process needs is there.
type Check func(context.Context) error

// Readiness says whether a process can do its work. The zero value is that of one which is starting.
type Readiness struct {
	mu     sync.Mutex
	checks []Check
	up     bool
}

// Up makes the process ready whenever every check passes.
func (r *Readiness) Up(checks []Check) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.checks, r.up = checks, true
}

// Down is for a process that is stopping.
func (r *Readiness) Down() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.up = false
}

// Check asks the parts themselves, every time.
func (r *Readiness) Check(ctx context.Context) error {
	r.mu.Lock()
	checks, up := r.checks, r.up
	r.mu.Unlock()
	if !up {
		return errors.New("starting, waiting for NATS, or stopping")
	}
	ctx, cancel := context.WithTimeout(ctx, checkLimit)
	defer cancel()
	for _, check := range checks {
		if err := check(ctx); err != nil {
			return err
		}
	}
	return nil
}

// NewMetrics is a registry with the metrics of Go and of the process.
func NewMetrics() *prometheus.Registry {
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return metrics
}

// NewServer serves /healthz, /readyz, /metrics and, if asked to, /debug/pprof/.
func NewServer(readiness *Readiness, metrics prometheus.Gatherer, profiles bool) *http.Server {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if err := readiness.Check(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{DisableCompression: true}))
	if profiles {
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
		// The command line may hold a password.
		mux.HandleFunc("GET /debug/pprof/cmdline", http.NotFound)
	}
	return &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute}
}

package ops

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// NewPanicCounter registers the series of ringback_panics_total for one kind of work, such as "grpc" or "delivery".
func NewPanicCounter(registerer prometheus.Registerer, where string) prometheus.Counter {
	return promauto.With(registerer).NewCounter(prometheus.CounterOpts{
		Name:        "ringback_panics_total",
		Help:        "Panics that were recovered, by the kind of work in which they happened.",
		ConstLabels: prometheus.Labels{"where": where},
	})
}

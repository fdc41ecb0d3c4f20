package publish

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	maxFilterErrors       = 1000
	maxFilterErrorMessage = 200
	// targetsPerFilterError is how many targets take as much space in an event's message as the largest filter error.
	targetsPerFilterError = 5
)

// storedFilterErrors converts filter errors to their stored form. It keeps only as many as fit next to the given number
// of targets, so that failing filters cannot make an event too large to be stored.
func storedFilterErrors(failed []registry.FilterError, targets int) []*storedpb.FilterError {
	room := max(maxFanOut-targets, 0) / targetsPerFilterError
	var stored []*storedpb.FilterError
	for _, f := range failed[:min(len(failed), maxFilterErrors, room)] {
		stored = append(stored, &storedpb.FilterError{
			EndpointId: f.Endpoint.Spec.GetId(), Endpoint: uint64(f.Endpoint.UID), Tenant: uint64(f.Endpoint.Tenant),
			Message: FilterErrorMessage(f.Err),
		})
	}
	return stored
}

// FilterErrorMessage returns the text of a filter's error, shortened to a length that can be stored and shown.
func FilterErrorMessage(err error) string {
	message := err.Error()
	return strings.ToValidUTF8(message[:min(len(message), maxFilterErrorMessage)], "")
}

func newFilterErrorCounter() prometheus.Counter {
	return prometheus.NewCounter(prometheus.CounterOpts{
		Name: "ringback_filter_errors_total",
		Help: "Times that an endpoint did not get an event because its filter failed to evaluate.",
	})
}

// Metrics returns the Publisher's metrics, for the caller to register.
func (p *Publisher) Metrics() prometheus.Collector { return p.filterErrors }

package dispatcher

import (
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/app/ops"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
)

// backlogInterval is how often the backlog metrics are updated.
const backlogInterval = 2 * time.Second

type metrics struct {
	attempts            *prometheus.CounterVec
	finalStates         map[delivery.State]prometheus.Counter
	duration, delay     prometheus.Histogram
	inFlight, oldestDue prometheus.Gauge
	backlog             *prometheus.GaugeVec
	panics              prometheus.Counter
	stalled             prometheus.Gauge
}

func newMetrics(registerer prometheus.Registerer) metrics {
	with, buckets := promauto.With(registerer), prometheus.ExponentialBuckets(0.001, 2.5, 14)
	m := metrics{
		attempts: with.NewCounterVec(prometheus.CounterOpts{
			Name: "ringback_attempts_total",
			Help: "Attempts, by profile and outcome: success, failure (any other response) or error (no response).",
		}, []string{"profile", "outcome"}),
		finalStates: map[delivery.State]prometheus.Counter{},
		duration: with.NewHistogram(prometheus.HistogramOpts{
			Name: "ringback_attempt_seconds", Help: "How long attempts took.", Buckets: buckets,
		}),
		delay: with.NewHistogram(prometheus.HistogramOpts{
			Name: "ringback_delivery_delay_seconds", Help: "How long after its due time an attempt began.",
			Buckets: buckets,
		}),
		inFlight: with.NewGauge(prometheus.GaugeOpts{
			Name: "ringback_requests_in_flight", Help: "Requests of this dispatcher that await a response.",
		}),
		oldestDue: with.NewGauge(prometheus.GaugeOpts{
			Name: "ringback_oldest_due_seconds",
			Help: "How long the oldest due delivery has waited for a dispatcher to fetch it.",
		}),
		backlog: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "ringback_backlog",
			Help: "What waits in the broker, by kind: ready, lanes or scheduled. Every dispatcher reports the total.",
		}, []string{"kind"}),
		stalled: with.NewGauge(prometheus.GaugeOpts{
			Name: "ringback_stalled_calls",
			Help: "Calls to the broker that this dispatcher has been retrying for more than five seconds.",
		}),
		panics: ops.NewPanicCounter(registerer, "delivery"),
	}
	ended := with.NewCounterVec(prometheus.CounterOpts{
		Name: "ringback_deliveries_ended_total", Help: "Final states that this dispatcher recorded.",
	}, []string{"state"})
	for _, state := range []delivery.State{
		delivery.Delivered, delivery.Shelved, delivery.Expired, delivery.Cancelled, delivery.Coalesced,
	} {
		m.finalStates[state] = ended.WithLabelValues(describe.Enum(state))
	}
	for _, p := range profile.All() {
		for _, outcome := range []string{"success", "failure", "error"} {
			m.attempts.WithLabelValues(p.Name, outcome)
		}
	}
	return m
}

func (m metrics) countFinalState(state delivery.State) {
	if counter := m.finalStates[state]; counter != nil {
		counter.Inc()
	}
}

func (d *Dispatcher) measureBacklog() {
	for d.fetchCtx.Err() == nil {
		if backlog, err := d.Queues.Backlog(d.fetchCtx); err == nil {
			d.metrics.backlog.WithLabelValues("ready").Set(float64(backlog.Ready))
			d.metrics.backlog.WithLabelValues("lanes").Set(float64(backlog.InLanes))
			d.metrics.backlog.WithLabelValues("scheduled").Set(float64(backlog.Scheduled))
			d.metrics.oldestDue.Set(backlog.OldestDue.Seconds())
		}
		broker.Sleep(d.fetchCtx, backlogInterval)
	}
}

// startSpan starts an attempt's span, in the trace of the call that published the event. It returns nil if that call
// was not traced.
func (d *Dispatcher) startSpan(j *job, endpoint *registry.Endpoint) trace.Span {
	if j.event.GetTraceparent() == "" {
		return nil
	}
	ctx := propagation.TraceContext{}.Extract(d.workCtx, propagation.MapCarrier{"traceparent": j.event.GetTraceparent()})
	_, span := d.Tracer.Start(ctx, "Attempt", trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(
		attribute.String("ringback.tenant_id", endpoint.Spec.GetTenantId()),
		attribute.String("ringback.endpoint_id", endpoint.Spec.GetId()),
		attribute.String("ringback.delivery_id", id.Delivery.Format(j.id())),
		attribute.String("ringback.trigger", describe.Enum(j.queued.GetTrigger())),
	))
	return span
}

// observeAttempt updates the metrics, logs a failure, and ends the span, which may be nil.
func (d *Dispatcher) observeAttempt(span trace.Span, j *job, endpoint *registry.Endpoint, o outcome) {
	label := "failure"
	if o.verdict == delivery.Accept {
		label = "success"
	} else if o.Err != nil {
		label = "error"
	}
	d.metrics.attempts.WithLabelValues(endpoint.Profile.Name, label).Inc()
	d.metrics.duration.Observe(o.duration.Seconds())
	if !j.manual() {
		due := time.Unix(0, max(j.queued.GetDue(), j.id().Time().UnixNano()))
		d.metrics.delay.Observe(max(o.started.Sub(due), 0).Seconds())
	}
	if o.verdict != delivery.Accept && d.Logger.Enabled(d.workCtx, slog.LevelDebug) {
		d.loggerFor(j).Debug("an attempt failed", "status", o.Status, "error", errorKind(o.Err))
	}
	if span == nil {
		return
	}
	span.SetAttributes(attribute.Int("http.response.status_code", o.Status))
	if o.verdict != delivery.Accept {
		span.SetStatus(codes.Error, errorKind(o.Err))
	}
	span.End()
}

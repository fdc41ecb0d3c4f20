package dispatcher

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// measureEvery is how often the broker is asked for the backlog.
const measureEvery = 2 * time.Second

type metrics struct {
	attempts            *prometheus.CounterVec
	ended               map[delivery.State]prometheus.Counter
	duration, delay     prometheus.Histogram
	inFlight, oldestDue prometheus.Gauge
	backlog             *prometheus.GaugeVec
}

func newMetrics(registerer prometheus.Registerer) metrics {
	with, buckets := promauto.With(registerer), prometheus.ExponentialBuckets(0.001, 2.5, 14)
	m := metrics{
		attempts: with.NewCounterVec(prometheus.CounterOpts{
			Name: "ringback_attempts_total", Help: "Attempts, by profile and outcome: success, failure (an answer that is not one) or error (none).",
		}, []string{"profile", "outcome"}),
		ended: map[delivery.State]prometheus.Counter{},
		duration: with.NewHistogram(prometheus.HistogramOpts{
			Name: "ringback_attempt_seconds", Help: "How long attempts took.", Buckets: buckets,
		}),
		delay: with.NewHistogram(prometheus.HistogramOpts{
			Name: "ringback_delivery_delay_seconds", Help: "How long after it was due an attempt began.", Buckets: buckets,
		}),
		inFlight: with.NewGauge(prometheus.GaugeOpts{Name: "ringback_requests_in_flight", Help: "Requests that this dispatcher has out."}),
		oldestDue: with.NewGauge(prometheus.GaugeOpts{
			Name: "ringback_oldest_due_seconds", Help: "How long the oldest due delivery has waited for a dispatcher to take it.",
		}),
		backlog: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "ringback_backlog", Help: "Work in the broker, by kind: ready, lanes or scheduled. Every dispatcher reports the whole.",
		}, []string{"kind"}),
	}
	ended := with.NewCounterVec(prometheus.CounterOpts{
		Name: "ringback_deliveries_ended_total", Help: "Final states that this dispatcher recorded.",
	}, []string{"state"})
	for _, state := range []delivery.State{delivery.Delivered, delivery.Shelved, delivery.Expired, delivery.Cancelled, delivery.Coalesced} {
		m.ended[state] = ended.WithLabelValues(describe.Enum(state))
	}
	for _, p := range profile.All() {
		for _, outcome := range []string{"success", "failure", "error"} {
			m.attempts.WithLabelValues(p.Name, outcome)
		}
	}
	return m
}

func (m metrics) count(state delivery.State) {
	if counter := m.ended[state]; counter != nil {
		counter.Inc()
	}
}

func (d *Dispatcher) measure() {
	for ; d.taking.Err() == nil; broker.Sleep(d.taking, measureEvery) {
		if backlog, err := d.Queues.Backlog(d.taking); err == nil {
			d.metrics.backlog.WithLabelValues("ready").Set(float64(backlog.Ready))
			d.metrics.backlog.WithLabelValues("lanes").Set(float64(backlog.InLanes))
			d.metrics.backlog.WithLabelValues("scheduled").Set(float64(backlog.Scheduled))
			d.metrics.oldestDue.Set(backlog.OldestDue.Seconds())
		}
	}
}

// trace begins an attempt's span, in the trace of the call that published its event. It is nil if there was none.
func (d *Dispatcher) trace(j *job, endpoint *registry.Endpoint) trace.Span {
	if j.event.GetTraceparent() == "" {
		return nil
	}
	ctx := propagation.TraceContext{}.Extract(d.working, propagation.MapCarrier{"traceparent": j.event.GetTraceparent()})
	_, span := d.Tracer.Start(ctx, "Attempt", trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(
		attribute.String("ringback.tenant_id", endpoint.Spec.GetTenantId()),
		attribute.String("ringback.endpoint_id", endpoint.Spec.GetId()),
		attribute.String("ringback.delivery_id", id.Delivery.Format(j.id())),
		attribute.String("ringback.trigger", describe.Enum(j.GetTrigger())),
	))
	return span
}

func (d *Dispatcher) observe(span trace.Span, j *job, endpoint *registry.Endpoint, o outcome) {
	label := "failure"
	if o.verdict == delivery.Accept {
		label = "success"
	} else if o.Err != nil {
		label = "error"
	}
	d.metrics.attempts.WithLabelValues(endpoint.Profile.Name, label).Inc()
	d.metrics.duration.Observe(o.took.Seconds())
	if j.GetTrigger() != pb.Trigger_TRIGGER_MANUAL {
		d.metrics.delay.Observe(max(o.began.Sub(time.Unix(0, max(j.GetDue(), j.id().Time().UnixNano()))), 0).Seconds())
	}
	if o.verdict != delivery.Accept {
		d.Logger.Debug("an attempt failed", "delivery", id.Delivery.Format(j.id()), "status", o.Status, "error", errorKind(o.Err))
	}
	if span == nil {
		return
	}
	if span.SetAttributes(attribute.Int("http.response.status_code", o.Status)); o.verdict != delivery.Accept {
		span.SetStatus(codes.Error, errorKind(o.Err))
	}
	span.End()
}

package app

import (
	"context"
	"errors"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ringback-dev/ringback/internal/broker/embedded"
	"github.com/ringback-dev/ringback/internal/broker/usage"
)

// embeddedConfig returns the configuration of the embedded broker, and false if this process uses an external one.
func (p *process) embeddedConfig() (embedded.Config, bool) {
	config := embedded.Config{Dir: p.path(natsDir), Logger: p.logger}
	if p.Roles == Broker {
		config.Addr, config.File, config.SkipVerify = p.NATSAddr, p.NATSConfig, p.NATSSkipVerify
	}
	return config, p.Roles == Broker || p.NATSURL == ""
}

// awaitSpace delays the start while the embedded broker's disk is full.
func (p *process) awaitSpace(ctx context.Context) error {
	if config, used := p.embeddedConfig(); used {
		return embedded.AwaitSpace(ctx, config)
	}
	return nil
}

// monitorEmbedded reports the state of the embedded broker through the probes and the metrics.
func (p *process) monitorEmbedded() {
	p.readiness.SetLiveness(p.embedded.Live)
	p.checks = append(p.checks, func(context.Context) error {
		if problem := p.embedded.Report().Problem(); problem != "" {
			return errors.New(problem)
		}
		return nil
	})
	promauto.With(p.metrics).NewCounterFunc(prometheus.CounterOpts{
		Name: "ringback_broker_restarts_total", Help: "Times that the embedded broker was restarted after a failed write.",
	}, func() float64 { return float64(p.embedded.Restarts()) })
}

// monitorDisks registers the metric for the brokers' disks.
func (p *process) monitorDisks(context.Context) error {
	promauto.With(p.metrics).NewGaugeFunc(prometheus.GaugeOpts{
		Name: "ringback_broker_disks_failing", Help: "Brokers whose disk is full, or has failed a write.",
	}, func() float64 {
		if p.broker != nil {
			return float64(len(p.broker.DiskProblems()))
		}
		if p.embedded.Report().Problem() != "" {
			return 1
		}
		return 0
	})
	return nil
}

// watchStorage limits the dispatcher's writes as the storage fills. A full disk makes a dispatcher not ready. It does
// not affect the readiness of a separate ingest or query, through which the operator must still see and fix it.
func (p *process) watchStorage(context.Context) error {
	p.checks = append(p.checks, func(context.Context) error { return p.broker.CheckDisks() })
	p.run(p.broker.WatchStorage)
	return nil
}

func (p *process) trackUsage(ctx context.Context) error {
	p.usage = usage.New(p.broker, p.registry.IsDeleted)
	p.run(p.usage.Run)
	p.usage.AwaitFirstUpdate(ctx)
	return nil
}

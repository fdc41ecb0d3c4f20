package app

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/services/audit"
	"github.com/ringback-dev/ringback/services/dispatcher"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

func (p *process) startAudit(context.Context) error {
	p.run(audit.New(audit.Config{
		History: p.history, Log: p.log, Registry: p.registry, Logger: p.logger, Metrics: p.metrics,
	}).Run)
	return nil
}

func (p *process) startDispatcher(context.Context) error {
	client, err := egress.New(egress.Config{
		AllowNets: p.AllowNets, Own: p.own.has, CAFile: p.CAFile,
		Proxy: p.EgressProxy, SourceAddr: p.SourceAddr, DNSServer: p.DNSServer, Logger: p.logger,
	})
	if err != nil {
		return err
	}
	p.atStop(client.Close)
	p.run(dispatcher.New(dispatcher.Config{
		Broker: p.broker, Log: p.log, Queues: p.queues, State: kv.NewState(p.broker), Registry: p.registry,
		Publisher: p.publisher, Client: client,
		Limiter: limiter.New(p.leaseStore(), p.MaxInFlight), HostCap: p.HostCap, PublicURL: p.PublicURL,
		MaxBodyBytes: maxBodyBytes(), ReportStalled: p.peers.SetStalled,
		FailingAfter: time.Duration(p.FailingAfter), DisableAfter: time.Duration(p.DisableAfter),
		Tracer: p.tracer, Logger: p.logger, Metrics: p.metrics,
	}).Run)
	return nil
}

// leaseStore returns a store in Redis if there is one and there can be other dispatchers to share the limits with.
// Otherwise it returns one in memory.
func (p *process) leaseStore() limiter.LeaseStore {
	degraded := promauto.With(p.metrics).NewGauge(prometheus.GaugeOpts{
		Name: "ringback_limiter_degraded",
		Help: "1 while this dispatcher has no Redis to use, and enforces a local share of each limit.",
	})
	if p.broker.InProcessOnly() {
		return limiter.NewLocal()
	}
	if p.redis == nil {
		share := limiter.NewShare(p.peers.Dispatchers)
		p.run(func(ctx context.Context) error { return share.Report(ctx, p.logger, degraded) })
		return share
	}
	leases := limiter.NewRedis(p.redis, time.Duration(p.TakeoverAfter))
	shared := limiter.NewFallback(leases, p.peers.Dispatchers, p.logger, degraded)
	p.run(shared.Run)
	return shared
}

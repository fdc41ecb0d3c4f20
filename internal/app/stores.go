package app

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/embedded"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/history/postgres"
	"github.com/ringback-dev/ringback/internal/history/redis"
	"github.com/ringback-dev/ringback/internal/history/sqlite"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/redisconn"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal/secret"
)

func (p *process) startNATS(context.Context) (err error) {
	config, used := p.embeddedConfig()
	if !used {
		return nil
	}
	p.tuneRuntime()
	p.embedded, err = embedded.Start(config)
	if err != nil {
		return err
	}
	p.atStop(p.embedded.Close)
	p.monitorEmbedded()
	if p.Roles == Broker {
		p.checks = append(p.checks, func(context.Context) error { return p.embedded.Check() })
		p.logger.Info("listening", "nats", p.embedded.Addr(), "ops", p.listeners.ops.Addr().String())
	}
	return nil
}

func (p *process) brokerConfig() broker.Config {
	return broker.Config{
		Embedded: p.embedded, URL: secret.Text(p.NATSURL), Domain: p.NATSDomain, MonitorURL: p.NATSMonitorURL,
		CredsFile: p.NATSCredsFile, CAFile: p.NATSCAFile, CertFile: p.NATSCertFile, KeyFile: p.NATSKeyFile,
		Replicas: p.NATSReplicas, Retention: time.Duration(p.Retention),
		IdempotencyWindow: time.Duration(p.IdempotencyWindow),
		AckWait:           time.Duration(p.TakeoverAfter), MaxStorage: int64(p.MaxStorage),
		Logger: p.logger, Metrics: p.metrics,
	}
}

func (p *process) openBroker(ctx context.Context) (err error) {
	p.broker, err = broker.Connect(ctx, p.brokerConfig())
	if err != nil {
		return err
	}
	p.atStop(p.broker.Close)
	p.checks = append(p.checks, p.broker.Check)
	p.peers, err = p.broker.Announce(p.Roles.Any(Dispatcher), p.listeners.announced())
	if err != nil {
		return err
	}
	return p.openRegistry(ctx)
}

func (p *process) openRegistry(ctx context.Context) (err error) {
	p.registry, err = registry.Open(ctx, registry.Config{
		Broker: p.broker, MasterKey: p.secrets.master, PreviousMasterKey: p.secrets.previous,
		Defaults: p.Profiles, WithoutEndpoints: p.Roles == Audit, Logger: p.logger,
	})
	if errors.Is(err, registry.ErrWrongMasterKey) {
		return errors.Join(err, p.dropUnusedMasterKey())
	}
	if err != nil {
		return err
	}
	p.atStop(p.registry.Close)
	p.log = eventlog.New(p.broker, p.registry.DataKey)
	p.queues = queue.New(p.broker, p.log)
	p.publisher = publish.New(p.registry, p.log, p.broker.Retention())
	if p.Roles.Any(Ingest | Dispatcher) {
		p.metrics.MustRegister(p.publisher.Metrics())
	}
	if !p.Roles.Any(Ingest) || p.secrets.previous == nil {
		return nil
	}
	rotated, err := p.registry.Rotate(ctx)
	if err == nil {
		p.logger.Info("everything is sealed under the new master key", "rotated", rotated)
	}
	return err
}

func (p *process) openRedis(context.Context) (err error) {
	if p.RedisURL == "" {
		return nil
	}
	p.redis, err = redisconn.Open(p.RedisURL,
		redisconn.TLS{CAFile: p.RedisCAFile, CertFile: p.RedisCertFile, KeyFile: p.RedisKeyFile, Logger: p.logger})
	if err != nil {
		return err
	}
	p.atStop(func() { _ = p.redis.Close() }) // Nothing is waiting to be written.
	return nil
}

// openHistoryStore returns PostgreSQL or Redis if one is configured, in that order, and otherwise SQLite.
func (p *process) openHistoryStore(ctx context.Context) (packed.Store, error) {
	if p.PostgresURL != "" {
		database, err := postgres.Open(p.PostgresURL, p.logger)
		if err != nil {
			return nil, err
		}
		p.atStop(database.Close)
		return database, nil
	}
	if p.redis != nil {
		shared := redis.New(p.redis)
		if p.Roles.Any(Audit) {
			if policy := shared.EvictionPolicy(ctx); policy != "" {
				p.logger.Warn("Redis evicts the history when it is full, and lists then fail until it is rebuilt: "+
					"set maxmemory-policy to noeviction", "policy", policy)
			}
		}
		return shared, nil
	}
	file, err := sqlite.Open(p.path(historyFile), p.logger)
	if err != nil {
		return nil, err
	}
	p.atStop(func() { _ = file.Close() }) // Anything lost is indexed again from the streams.
	p.broker.CountHistory(file.Size)
	return file, nil
}

func (p *process) openHistory(ctx context.Context) error {
	store, err := p.openHistoryStore(ctx)
	if err != nil {
		return err
	}
	p.history = history.New(store, p.broker.Retention())
	p.historyReader = lookup.New(p.history, p.log, p.registry)
	if !p.Roles.Any(Ingest) { // Ingest can accept events without the history, so it stays ready.
		p.checks = append(p.checks, func(ctx context.Context) error {
			if _, err := p.history.Position(ctx, ""); err != nil {
				return fmt.Errorf("the history cannot be read: %w", err)
			}
			return nil
		})
	}
	return nil
}

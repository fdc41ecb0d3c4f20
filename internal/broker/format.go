package broker

import (
	"context"
	"fmt"
	"maps"
	"strconv"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// format is the newest version of the stream layout and of the stored messages. Each stream's metadata records the
	// format that is in use, and a process refuses to start on a format that it does not know.
	//
	// Format 2 added the BATCHES stream, the generations in the registry, the keyed lanes and compressed bodies.
	format    = 2
	formatKey = "ringback.format"

	// quietHeartbeats is for how many heartbeats no older process must have been running before the format is raised.
	// It gives an older process that is only restarting the time to come back.
	quietHeartbeats = 10
)

func formatOf(config jetstream.StreamConfig) int {
	found, _ := strconv.Atoi(config.Metadata[formatKey]) // A stream without a format counts as older than any.
	return found
}

// Upgraded reports whether the installation uses the newest format. It is false during a rolling upgrade, while
// processes of an older release may still be running. Nothing that those would ignore or misread may be stored then.
func (b *Broker) Upgraded() bool { return b.upgraded.Load() }

// finishUpgrade raises the streams' format once no older process is running, or notices that another process has.
func (b *Broker) finishUpgrade(ctx context.Context, peers *Peers) {
	for !b.Upgraded() {
		info, err := b.Events.Info(ctx)
		switch {
		case err != nil:
		case formatOf(info.Config) >= format:
			b.upgraded.Store(true)
		case b.InProcessOnly() || peers.heartbeatsSinceOldFormat() >= quietHeartbeats:
			err = b.raiseFormat(ctx)
		}
		if err != nil && ctx.Err() == nil {
			b.config.Logger.Warn("cannot finish the upgrade of the stored format yet", "error", err)
		}
		if !Sleep(ctx, heartbeatInterval) {
			return
		}
	}
}

// raiseFormat records the newest format in every stream. EVENTS comes last, because it is the one that processes check.
func (b *Broker) raiseFormat(ctx context.Context) error {
	for _, s := range []*Stream{b.Attempts, b.Retries, b.Lanes, b.Notes, b.Payloads, b.Registry, b.State, b.Events} {
		info, err := s.Info(ctx)
		if err != nil {
			return fmt.Errorf("read stream %s: %w", s.Name, err)
		}
		config := info.Config
		config.Metadata = map[string]string{}
		maps.Copy(config.Metadata, info.Config.Metadata)
		config.Metadata[formatKey] = strconv.Itoa(format)
		if _, err := b.js.UpdateStream(ctx, config); err != nil {
			return fmt.Errorf("update stream %s: %w", s.Name, err)
		}
	}
	b.upgraded.Store(true)
	b.config.Logger.Info("upgraded the stored format; earlier releases can no longer start", "format", format)
	return nil
}

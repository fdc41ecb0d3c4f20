package broker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/ringback-dev/ringback/internal/broker/embedded"
)

// The JetStream API levels of nats-server 2.14, which is the oldest supported version, and of 2.15. Version 2.14 added
// the API that resets a consumer, which the recovery from a restored stream needs.
const minAPILevel, recommendedAPILevel = 4, 5

// checkVersion rejects a server that is too old, by its version.
func checkVersion(version string) error {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil {
		return errors.New("NATS is not connected")
	}
	if major < 2 || major == 2 && minor < 14 {
		return permanentError{fmt.Errorf("nats-server %s is too old: Ringback needs 2.14 or later", version)}
	}
	return nil
}

// checkAPILevel rejects a JetStream that is too old. It may be on another server than the one that the client is
// connected to, and then only its API level is known.
func checkAPILevel(level int) error {
	if level < minAPILevel {
		return permanentError{fmt.Errorf(
			"the nats-server that runs JetStream is too old (API level %d): Ringback needs 2.14 or later", level)}
	}
	return nil
}

func (b *Broker) warnIfOutdated() {
	if b.apiLevel < recommendedAPILevel {
		b.config.Logger.Warn("nats-server is older than 2.15, so it calls fsync for every message of a batch and " +
			"accepts events more slowly: upgrade it")
	}
}

// warnIfNoFsync logs a warning if the server does not call fsync after every write. Only the monitoring port reports
// that setting, so nothing is checked unless its URL is configured.
func (b *Broker) warnIfNoFsync(ctx context.Context) {
	if b.config.MonitorURL == "" {
		return
	}
	always, err := syncsAlways(ctx, b.config.MonitorURL)
	if err != nil {
		b.config.Logger.Warn("cannot tell whether the broker syncs its writes", "error", err)
	} else if !always {
		b.config.Logger.Warn(embedded.NoFsyncWarning)
	}
}

func syncsAlways(ctx context.Context, monitorURL string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimSuffix(monitorURL, "/")+"/jsz", nil)
	if err != nil {
		return false, fmt.Errorf("build the request for /jsz: %w", err)
	}
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return false, fmt.Errorf("get /jsz: %w", err)
	}
	defer response.Body.Close()
	var report struct {
		Config struct {
			SyncAlways bool `json:"sync_always"`
		} `json:"config"`
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&report); err != nil {
		return false, fmt.Errorf("decode /jsz: %w", err)
	}
	return report.Config.SyncAlways, nil
}

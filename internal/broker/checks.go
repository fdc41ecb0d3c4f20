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

// checkVersion rejects a server that is too old to have atomic batches and message schedules.
func checkVersion(version string) error {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil {
		return errors.New("NATS is not connected")
	}
	if major < 2 || major == 2 && minor < 12 {
		return permanentError{fmt.Errorf("nats-server %s is too old: Ringback needs 2.12 or later", version)}
	}
	return nil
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

package broker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
)

// checkVersion refuses a server without atomic batches and schedules.
func checkVersion(version string) error {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil {
		return errors.New("NATS is not connected")
	}
	if major < 2 || major == 2 && minor < 12 {
		return refusal{fmt.Errorf("nats-server %s is too old: Ringback needs 2.12 or later", version)}
	}
	return nil
}

// hostsOf is host:port of each URL in a list with commas. Its error does not quote them: they may hold a password.
func hostsOf(urls string) ([]string, error) {
	var hosts []string
	for one := range strings.SplitSeq(urls, ",") {
		if one = strings.TrimSpace(one); !strings.Contains(one, "://") {
			one = "nats://" + one
		}
		parsed, err := url.Parse(one)
		if err != nil || parsed.Hostname() == "" {
			return nil, errors.New("--nats-url must look like nats://[user:password@]host:4222, with commas between several")
		}
		hosts = append(hosts, net.JoinHostPort(parsed.Hostname(), cmp.Or(parsed.Port(), "4222")))
	}
	return hosts, nil
}

const noFsync = "the broker does not fsync every write, so a power cut can lose accepted events: set sync_interval: always in its jetstream block"

// warnOfNoFsync asks the monitoring port, if it was given: the client protocol does not tell.
func (b *Broker) warnOfNoFsync(ctx context.Context) {
	if b.config.MonitorURL == "" {
		return
	}
	always, err := syncsAlways(ctx, b.config.MonitorURL)
	if err != nil {
		b.config.Logger.Warn("cannot tell whether the broker syncs its writes", "error", err)
	} else if !always {
		b.config.Logger.Warn(noFsync)
	}
}

func syncsAlways(ctx context.Context, monitorURL string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimSuffix(monitorURL, "/")+"/jsz", nil)
	if err != nil {
		return false, err
	}
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return false, err
	}
	defer response.Body.Close()
	var report struct {
		Config struct {
			SyncAlways bool `json:"sync_always"`
		} `json:"config"`
	}
	err = json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&report)
	return report.Config.SyncAlways, err
}

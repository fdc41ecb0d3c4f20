package deploy

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"net/url"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func promtool(t *testing.T, args ...string) {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "promtool", args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
}

// A series maps selectors to an hour of samples, one for each minute, in promtool's notation.
type series map[string]string

func healthySeries() series {
	return series{
		`ringback_requests_in_flight`:                              "3x60",
		`ringback_publishes_refused_total{code="Unavailable"}`:     "5x60",
		`ringback_publishes_refused_total{code="InvalidArgument"}`: "0+60x60",
		`ringback_oldest_due_seconds`:                              "1x60",
		`ringback_storage_used_ratio`:                              "0.5x60",
		`ringback_broker_disks_failing`:                            "0x60",
		`ringback_attempts_total{outcome="success"}`:               "0+60x60",
		`ringback_attempts_total{outcome="error"}`:                 "0+60x60",
		`ringback_audit_lag_messages`:                              "10x60",
		`ringback_limiter_degraded`:                                "0x60",
		`ringback_reconciled_total{reason="lost"}`:                 "0x60",
		`ringback_reconciled_total{reason="expired"}`:              "0+1x60",
		`ringback_stalled_calls`:                                   "0x60",
		`ringback_set_aside_total`:                                 "0x60",
		`ringback_data_losses`:                                     "0x60",
	}
}

func TestEachAlertFiresForItsFaultAlone(t *testing.T) {
	rules := deployPath(t, "monitoring/alerts.yaml")
	promtool(t, "check", "rules", rules)

	var file strings.Builder
	fmt.Fprintf(&file, "rule_files: [%q]\ntests:\n", rules)
	untested := map[string]bool{}
	for _, a := range readAlerts(t) {
		untested[a.Alert] = true
	}
	for _, c := range []struct{ selector, samples, alerts string }{
		{`ringback_requests_in_flight`, "0x60", ""},
		{`ringback_requests_in_flight`, "3 stale", "RingbackNoDispatcher"},
		{`ringback_publishes_refused_total{code="Unavailable"}`, "0+1x60", "RingbackPublishesFail"},
		{`ringback_oldest_due_seconds`, "90x60", "RingbackDeliveryIsLate"},
		{`ringback_storage_used_ratio`, "0.85x60", "RingbackStorageFills"},
		{`ringback_storage_used_ratio`, "0.9x60", "RingbackStorageFills RingbackStorageIsFull"},
		{`ringback_broker_disks_failing`, "1x60", "RingbackBrokerDiskFails"},
		{`ringback_attempts_total{outcome="success"}`, "0+1x60", "RingbackMostAttemptsFail"},
		{`ringback_audit_lag_messages`, "20000x60", "RingbackHistoryLags"},
		{`ringback_audit_lag_messages`, "0 stale", "RingbackHistoryLags"},
		{`ringback_limiter_degraded`, "1x60", "RingbackLimitsAreLocal"},
		{`ringback_reconciled_total{reason="lost"}`, "0x10 1x50", "RingbackQueueEntriesLost"},
		{`ringback_stalled_calls`, "2x60", "RingbackCallsStalled"},
		{`ringback_set_aside_total`, "0x10 1x50", "RingbackMessageSetAside"},
		{`ringback_data_losses`, "1x60", "RingbackDataLost"},
	} {
		input := healthySeries()
		input[c.selector] = c.samples
		fmt.Fprintln(&file, "- interval: 1m\n  input_series:")
		for selector, samples := range input {
			fmt.Fprintf(&file, "  - {series: %q, values: %q}\n", selector, samples)
		}
		fmt.Fprintln(&file, `  promql_expr_test:
  - expr: count by (alertname) (ALERTS{alertstate="firing"})
    eval_time: 40m
    exp_samples:`)
		for name := range strings.FieldsSeq(c.alerts) {
			fmt.Fprintf(&file, "    - {labels: '{alertname=%q}', value: 1}\n", name)
			delete(untested, name)
		}
	}
	require.Empty(t, slices.Collect(maps.Keys(untested)), "add a case for each new alert")
	promtool(t, "test", "rules", harness.WriteFile(t, "test.yaml", file.String()))
}

func TestQueriesReturnDataFromARealPrometheus(t *testing.T) {
	sys := harness.Up(t, harness.WithRedis())
	prometheus := harness.NewProcess(t, "prometheus", "prometheus")
	prometheus.OpsAddr = harness.Addr(t)
	// A PodMonitor adds the label of the namespace.
	config := fmt.Sprintf(`
global: {scrape_interval: 500ms}
scrape_configs: [{job_name: ringback, static_configs: [{targets: [%q], labels: {namespace: ringback}}]}]`,
		sys.Process(harness.Ingest).OpsAddr)
	prometheus.Args = []string{
		"--config.file", harness.WriteFile(t, "prometheus.yaml", config),
		"--storage.tsdb.path", prometheus.Dir, "--web.listen-address", prometheus.OpsAddr,
	}
	prometheus.Launch(t)

	tenant := sys.Tenant(t)
	receiver := harness.NewReceiver(t, harness.PerDelivery(harness.Status(500), harness.Status(200)))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Millisecond)})
	scalers := slices.Concat(
		render(t, withComponent(t, "keda")).scalers, renderChart(t, "dispatcher: {autoscaler: keda}").scalers)
	queries := readDashboardQueries(t)
	for _, scaler := range scalers {
		queries = append(queries, scaler.Spec.Triggers[0].Metadata["query"])
	}
	for _, query := range queries {
		harness.Eventually(t, func() error {
			err := requestNumber(prometheus, strings.ReplaceAll(query, "$__rate_interval", "5m"))
			if err != nil { // A rate needs something to happen between two scrapes.
				tenant.Send(`{}`)
				_, refusal := tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{}})
				require.Error(t, refusal)
			}
			return err
		})
	}
}

// requestNumber runs a query, and returns an error unless some series in the result has a number as its value.
func requestNumber(prometheus *harness.Process, query string) error {
	text, err := prometheus.Ops("/api/v1/query?query=" + url.QueryEscape(query))
	if err != nil {
		return err
	}
	var response struct {
		Data struct {
			Result []struct{ Value [2]json.RawMessage } // The time, and the value as a string.
		}
	}
	if err := json.Unmarshal([]byte(text), &response); err != nil {
		return fmt.Errorf("decode the result of %s: %w", query, err)
	}
	for _, result := range response.Data.Result {
		value, err := strconv.ParseFloat(strings.Trim(string(result.Value[1]), `"`), 64)
		if err == nil && !math.IsNaN(value) {
			return nil
		}
	}
	return fmt.Errorf("%s returns no number: %s", query, text)
}

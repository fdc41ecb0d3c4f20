package deploy

import (
	"encoding/json"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"sigs.k8s.io/yaml"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

type alert struct {
	Alert, Expr string
	Labels      struct{ Severity string }
}

func readAlerts(t *testing.T) []alert {
	var file struct{ Groups []struct{ Rules []alert } }
	require.NoError(t, yaml.Unmarshal(readFile(t, deployPath(t, "monitoring/alerts.yaml")), &file))
	require.NotEmpty(t, file.Groups[0].Rules)
	return file.Groups[0].Rules
}

// readQueries returns every PromQL query in the alerts, the dashboard and the KEDA component.
func readQueries(t *testing.T) []string {
	queries := []string{render(t, withComponent(t, "keda")).scalers[0].Spec.Triggers[0].Metadata["query"]}
	for _, a := range readAlerts(t) {
		queries = append(queries, a.Expr)
	}
	return append(queries, readDashboardQueries(t)...)
}

func readDashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	require.NoError(t, json.Unmarshal(readFile(t, deployPath(t, "monitoring/dashboard.json")), &dashboard))
	require.NotEmpty(t, dashboard.Panels)
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	return queries
}

func TestMetrics(t *testing.T) {
	sys := harness.Up(t, harness.WithRedis())
	tenant := sys.Tenant(t)
	receiver := harness.NewReceiver(t, harness.Status(500), harness.Status(200))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Millisecond)})
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
	_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{}})
	require.Error(t, err)
	harness.Await(t, func() bool { return sys.Metric(t, "ringback_storage_used_ratio") > 0 }, "storage is not measured")
	sys.AwaitIdle(t)
	page, err := sys.Process(harness.Ingest).Ops("/metrics")
	require.NoError(t, err)
	manual := string(readFile(t, filepath.Join(harness.Root(t), "docs", "operations.md")))

	t.Run("count what happened", func(t *testing.T) {
		require.Equal(t, 1.0, sys.Metric(t, "ringback_events_accepted_total"))
		require.Equal(t, 1.0, sys.Metric(t, "ringback_publishes_refused_total"))
		require.Equal(t, 2.0, sys.Metric(t, "ringback_attempts_total"))
		require.Equal(t, 2.0, sys.Metric(t, "ringback_attempt_seconds_count"))
		require.Equal(t, 1.0, sys.Metric(t, "ringback_attempts_total", `outcome="success"`))
		require.Equal(t, 1.0, sys.Metric(t, "ringback_deliveries_ended_total", `state="delivered"`))
	})

	t.Run("have no label that users choose", func(t *testing.T) {
		for _, chosen := range []string{tenant.ID, endpoint.GetId(), harness.EventType, receiver.URL} {
			require.NotContains(t, page, chosen)
		}
	})

	t.Run("are all in the manual", func(t *testing.T) {
		require.Equal(t, pairs(page, `# TYPE (ringback_\w+) (\w+)`), pairs(manual, "\\| `(ringback_\\w+)[^|]*\\| (\\w+) \\|"))
		for _, a := range readAlerts(t) {
			require.Contains(t, manual, "`"+a.Alert+"`")
		}
	})

	t.Run("are what the queries name", func(t *testing.T) {
		for _, query := range readQueries(t) {
			selectors := regexp.MustCompile(`(ringback_\w+)(?:\{(.*?)\})?`).FindAllStringSubmatch(query, -1)
			require.NotEmpty(t, selectors, query)
			for _, selector := range selectors {
				series := strings.Join(regexp.MustCompile(`(?m)^`+selector[1]+`[ {].*`).FindAllString(page, -1), "\n")
				require.NotEmpty(t, series, "no metric for %s", query)
				for label, values := range pairs(selector[2], `(\w+)[=!~]+"(.*?)"`) {
					for value := range strings.SplitSeq(values, "|") {
						require.Contains(t, series, label+`="`+value+`"`, query)
					}
				}
				for _, group := range slices.Collect(maps.Keys(pairs(query, `by \((.*?)\)()`))) {
					for label := range strings.SplitSeq(group, ", ") {
						require.Contains(t, series, label+`="`, query)
					}
				}
			}
		}
	})
}

// pairs maps the first group of each match to its second.
func pairs(text, pattern string) map[string]string {
	found := map[string]string{}
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found[match[1]] = match[2]
	}
	return found
}

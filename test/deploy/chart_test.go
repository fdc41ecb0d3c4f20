package deploy

import (
	"crypto/tls"
	"fmt"
	"maps"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/stretchr/testify/require"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/yaml"

	"github.com/ringback-dev/ringback/internal/history/postgres/postgrestest"
	"github.com/ringback-dev/ringback/test/harness"
)

// helmTemplate renders the chart. Each of the values is a YAML document, and the later ones take precedence.
func helmTemplate(t *testing.T, release string, values ...string) (string, error) {
	helm, err := exec.LookPath("helm")
	if err != nil {
		helm = filepath.Join(harness.Root(t), "bin", "tools", "helm") // scripts/install-helm puts it there.
	}
	cmd := exec.CommandContext(t.Context(), helm, "template", release, deployPath(t, "helm/ringback"),
		"--namespace", "ringback", "--kube-version", "1.30.0")
	for _, document := range values {
		cmd.Args = append(cmd.Args, "--values", harness.WriteFile(t, "values.yaml", document))
	}
	var stderr strings.Builder
	cmd.Env, cmd.Stderr = harness.Environ(t.TempDir()), &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("helm template: %w: %s", err, &stderr)
	}
	return string(out), nil
}

// renderChart renders the chart without the prefix of its resources' names, so that they match those of deploy/k8s.
func renderChart(t *testing.T, values ...string) *manifests {
	out, err := helmTemplate(t, "ringback", values...)
	require.NoError(t, err)
	m := newManifests()
	for _, document := range regexp.MustCompile(`(?m)^---\n`).Split(strings.ReplaceAll(out, "ringback-", ""), -1)[1:] {
		m.add(t, document)
	}
	return m
}

func smallValues(t *testing.T) string {
	return string(readFile(t, deployPath(t, "helm/ringback/values-small.yaml")))
}

// A deployed holds what must be the same whether Ringback is installed with the chart or with deploy/k8s.
type deployed struct {
	Replicas *int32
	Rollout  rollout
	Pod      core.PodSpec
	Claims   []core.PersistentVolumeClaim
	Env      map[string]string
	Files    map[string]string
}

func (m *manifests) deployed(t *testing.T) map[string]deployed {
	all := map[string]deployed{}
	for _, w := range m.workloads {
		d := deployed{w.replicas, w.rollout, w.pod.Spec, w.claims, m.environment(t, w, w.name), map[string]string{}}
		for _, volume := range w.pod.Spec.Volumes {
			maps.Copy(d.Files, m.files(t, volume))
		}
		if w.service == "" { // The chart builds the stores' URLs from these.
			delete(d.Env, "NATS_PASSWORD")
			delete(d.Env, "REDIS_PASSWORD")
		}
		all[w.name] = d
	}
	return all
}

func (m *manifests) serviceSpecs() map[string]core.ServiceSpec {
	specs := map[string]core.ServiceSpec{}
	for _, service := range m.services {
		if service.Spec.Type == core.ServiceTypeClusterIP { // This is the default.
			service.Spec.Type = ""
		}
		specs[service.Name] = service.Spec
	}
	return specs
}

func TestChartAgreesWithTheManifests(t *testing.T) {
	options := []cmp.Option{
		cmpopts.EquateEmpty(),
		cmpopts.IgnoreFields(core.Container{}, "Env", "EnvFrom", "ImagePullPolicy"),
		cmpopts.IgnoreFields(core.PodSpec{}, "Volumes"),
		cmpopts.IgnoreMapEntries(func(key, _ string) bool { return key == "app.kubernetes.io/instance" }),
		cmpopts.SortSlices(func(a, b core.ContainerPort) bool { return a.Name < b.Name }),
	}
	for _, c := range []struct{ name, dir, values string }{
		{"default", deployPath(t, "k8s"), "{}"},
		{"small", withComponent(t, "small"), smallValues(t)},
		{"KEDA", withComponent(t, "keda"),
			`{dispatcher: {autoscaler: keda, keda: {query: 'max(ringback_backlog{kind="ready"})'}}}`},
	} {
		t.Run(c.name, func(t *testing.T) {
			plain, chart := render(t, c.dir), renderChart(t, c.values, "existingSecret: ringback")
			require.Empty(t, chart.secrets)
			chart.secrets = plain.secrets
			require.Empty(t, cmp.Diff(plain.deployed(t), chart.deployed(t), options...))
			require.Empty(t, cmp.Diff(plain.serviceSpecs(), chart.serviceSpecs(), options...))
			require.Len(t, chart.budgets, len(plain.budgets))
			require.Len(t, chart.autoscalers, len(plain.autoscalers))
			for i, autoscaler := range plain.autoscalers {
				require.Equal(t, autoscaler.Spec, chart.autoscalers[i].Spec)
			}
			require.Len(t, chart.scalers, len(plain.scalers))
			for i, scaler := range plain.scalers {
				require.Equal(t, scaler.Spec, chart.scalers[i].Spec)
			}
		})
	}
}

func TestTheManualStatesWhatEachPresetRequests(t *testing.T) {
	manual := string(readFile(t, filepath.Join(harness.Root(t), "docs", "kubernetes.md")))
	for name, m := range map[string]*manifests{"default": renderChart(t, "{}"), "small": renderChart(t, smallValues(t))} {
		var cpu, memory, volumes resource.Quantity
		pods := 0
		for _, w := range m.workloads {
			replicas := w.replicas
			if replicas == nil {
				replicas = m.autoscalers[0].Spec.MinReplicas
			}
			for range *replicas {
				pods++
				cpu.Add(w.container().Resources.Requests[core.ResourceCPU])
				memory.Add(w.container().Resources.Requests[core.ResourceMemory])
				for _, claim := range w.claims {
					volumes.Add(claim.Spec.Resources.Requests[core.ResourceStorage])
				}
			}
		}
		require.Contains(t, manual, fmt.Sprintf("| %s | %d | %g | %.1f GiB | %d GiB |",
			name, pods, float64(cpu.MilliValue())/1000, float64(memory.Value())/(1<<30), volumes.Value()>>30))
	}
}

func TestChartPodsDeliverAnEventOverTLS(t *testing.T) {
	ca := harness.NewCA(t)
	own := ca.Issue(t)
	const values = `
gateway: {tlsSecret: own}
grpc: {tlsSecret: own, requireClientCertificate: true}
settings: {max-in-flight: 1000000, allow-net: [127.0.0.0/8, 10.1.0.0/16], pprof: true}
profiles: {standard: {timeout: 5s}}
nats: {replicas: 1}`
	run := func(t *testing.T, m *manifests) {
		m.secrets["own"] = map[string][]byte{
			"tls.crt": []byte(own.CertPEM), "tls.key": []byte(own.KeyPEM), "ca.crt": readFile(t, ca.File),
		}
		n := startNode(t, m)
		client := harness.HTTPClient()
		client.Transport.(*http.Transport).TLSClientConfig = &tls.Config{RootCAs: ca.Pool}
		deliver(t, client, "https://"+n.resolve(nil, "gateway:7411"), string(m.secrets["ringback"]["admin-key"]))
	}
	t.Run("bundled", func(t *testing.T) { run(t, renderChart(t, values)) })
	t.Run("own stores", func(t *testing.T) {
		broker := harness.NewBroker(t, fmt.Sprintf(`jetstream { sync_interval: always }
			tls { cert_file: %q, key_file: %q, ca_file: %q, verify: true }`, own.CertFile, own.KeyFile, ca.File))
		redisAddr := harness.Addr(t)
		redis := harness.NewRedis(t, "--tls-port", harness.Port(redisAddr),
			"--tls-cert-file", own.CertFile, "--tls-key-file", own.KeyFile, "--tls-ca-cert-file", ca.File)
		broker.Start(t)
		redis.Start(t)
		m := renderChart(t, values, fmt.Sprintf(`
nats: {bundled: false, url: "tls://%s", caSecret: own, clientCertificateSecret: own}
redis: {bundled: false, existingSecret: mine, caSecret: own, clientCertificateSecret: own}`, broker.Addr))
		m.secrets["mine"] = map[string][]byte{"redis-url": []byte("rediss://" + redisAddr)}
		require.Len(t, m.workloads, len(harness.Services()))
		run(t, m)
	})
}

func TestChartWithPostgreSQLAndNoRedis(t *testing.T) {
	db := postgrestest.Start(t).NewDatabase(t)
	m := renderChart(t, smallValues(t),
		"{nats: {replicas: 1}, redis: {bundled: false}, postgres: {existingSecret: db, existingSecretKey: uri}}")
	m.secrets["db"] = map[string][]byte{"uri": []byte(db.URL)}
	deliverThrough(t, m)
	for _, name := range []string{"ingest", "dispatcher", "audit", "query"} {
		w := m.workload(t, name)
		env := m.environment(t, w, name)
		require.Equal(t, db.URL, env["RINGBACK_POSTGRES_URL"])
		require.NotContains(t, env, "RINGBACK_REDIS_URL")
		require.True(t, m.permits(t, networking.PolicyTypeEgress, w, workload{name: "elsewhere"}, 5432))
	}
	m = renderChart(t, "postgres: {url: 'postgres://db/other'}")
	require.Equal(t, "postgres://db/other", m.environment(t, m.workload(t, "audit"), "")["RINGBACK_POSTGRES_URL"])
}

func TestChartIngressAndMonitoring(t *testing.T) {
	m := renderChart(t, `
ingress: {enabled: true, host: hooks.example.org, className: nginx, tlsSecret: hooks, annotations: {a: b}}
monitoring: {podMonitor: true, alertRules: true, labels: {release: prometheus}}`)
	require.Equal(t, "https://hooks.example.org", m.configMaps["ringback"]["RINGBACK_PUBLIC_URL"])
	ingress := m.ingresses[0].Spec
	require.Equal(t, []networking.IngressTLS{{Hosts: []string{"hooks.example.org"}, SecretName: "hooks"}}, ingress.TLS)
	backend := ingress.Rules[0].HTTP.Paths[0].Backend.Service
	require.Equal(t, m.serviceSpecs()[backend.Name].Ports[0].Name, backend.Port.Name)

	monitor, rules := m.monitors[0], m.rules[0]
	scraped := m.selected(t, &monitor.Spec.Selector)
	require.ElementsMatch(t, []string{"ingest", "dispatcher", "audit", "query", "gateway", "nats"}, scraped)
	for _, name := range scraped {
		containerPort(t, m.workload(t, name), intstr.FromString(monitor.Spec.Endpoints[0].Port))
	}
	require.Equal(t, "prometheus", monitor.Metadata.Labels["release"])
	require.Equal(t, "prometheus", rules.Metadata.Labels["release"])
	alerts, err := yaml.YAMLToJSON(readFile(t, deployPath(t, "monitoring/alerts.yaml")))
	require.NoError(t, err)
	require.JSONEq(t, string(alerts), string(rules.Spec.Raw), "copy deploy/monitoring/alerts.yaml to the chart's files")
}

func TestChartAppliesItsExtrasAndRestartsPodsForNewSettings(t *testing.T) {
	m := renderChart(t, `
image: {repository: example.org/hooks, tag: 20260101}
nats: {imageTag: "1.0", storageClass: fast}
imagePullSecrets: [{name: pull}]
nodeSelector: {disk: ssd}
tolerations: [{key: dedicated, operator: Exists}]
podAnnotations: {a: b}
extraEnv: [{name: EXTRA, value: "1"}]
extraVolumes: [{name: extra, emptyDir: {}}]
extraVolumeMounts: [{name: extra, mountPath: /extra}]
settings: {retention: 30d}`)
	for _, w := range m.workloads {
		require.Equal(t, []core.LocalObjectReference{{Name: "pull"}}, w.pod.Spec.ImagePullSecrets, w.name)
		require.Equal(t, map[string]string{"disk": "ssd"}, w.pod.Spec.NodeSelector, w.name)
		require.Len(t, w.pod.Spec.Tolerations, 1, w.name)
		require.Equal(t, "b", w.pod.Annotations["a"], w.name)
	}
	audit, nats := m.workload(t, "audit"), m.workload(t, "nats")
	require.Equal(t, "example.org/hooks:20260101", audit.container().Image)
	require.Equal(t, "example.org/hooks:1.0", nats.container().Image)
	require.Equal(t, "fast", *nats.claims[0].Spec.StorageClassName)
	require.Equal(t, "1", m.environment(t, audit, "")["EXTRA"])
	require.Equal(t, audit.pod.Spec.Volumes[0].Name, audit.container().VolumeMounts[0].Name)
	const checksum = "checksum/settings"
	unchanged := renderChart(t, "{}").workload(t, "audit")
	require.NotEqual(t, unchanged.pod.Annotations[checksum], audit.pod.Annotations[checksum])
}

func TestChartNamesFitForAnyRelease(t *testing.T) {
	out, err := helmTemplate(t, strings.Repeat("x", 53))
	require.NoError(t, err)
	names := regexp.MustCompile(`(?m)^  name: (.*)`).FindAllStringSubmatch(out, -1)
	require.NotEmpty(t, names)
	require.False(t, slices.ContainsFunc(names, func(name []string) bool { return len(name[1]) > 63 }))
}

func TestChartRefusesValuesThatCannotWork(t *testing.T) {
	for values, message := range map[string]string{
		"ingres: {enabled: true}":                               "ingres",
		"dispatcher: {autoscaler: vpa}":                         "autoscaler",
		"dispatcher: {replicas: 0}":                             "replicas",
		"dispatcher: {replicas: 11}":                            "raise the maximum",
		"nats: {replicas: 2}":                                   "replicas",
		"nats: {bundled: false}":                                "set nats.url or nats.existingSecret",
		"nats: {url: 'nats://a'}":                               "also set nats.bundled to false",
		"redis: {bundled: false}":                               "the history needs a store",
		"{redis: {bundled: false}, postgres: {url: a}}":         "dispatchers share limits through Redis",
		"postgres: {url: a, existingSecret: b}":                 "keep one",
		"ingress: {enabled: true}":                              "set ingress.host",
		"grpc: {requireClientCertificate: true}":                "set grpc.tlsSecret",
		"settings: {master-key: c2VjcmV0IGluIGEgQ29uZmlnTWFw=}": "use existingSecret instead",
	} {
		_, err := helmTemplate(t, "ringback", values)
		require.ErrorContains(t, err, message, values)
	}
}

// Package deploy tests deploy/ and the Dockerfile as far as that can be done without a cluster. test/e2e does the rest.
package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	apps "k8s.io/api/apps/v1"
	autoscaling "k8s.io/api/autoscaling/v2"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	policy "k8s.io/api/policy/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/json"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
	"sigs.k8s.io/yaml"

	"github.com/ringback-dev/ringback/test/harness"
)

// manifests holds the rendered Kubernetes resources that kubectl would apply.
type manifests struct {
	workloads   []workload
	services    []core.Service
	configMaps  map[string]map[string]string
	secrets     map[string]map[string][]byte
	budgets     []policy.PodDisruptionBudget
	policies    []networking.NetworkPolicy
	autoscalers []autoscaling.HorizontalPodAutoscaler
	scalers     []scaledObject
	ingresses   []networking.Ingress
	monitors    []podMonitor
	rules       []prometheusRule
}

// A workload is a Deployment or a StatefulSet.
type workload struct {
	name     string
	replicas *int32
	selector *meta.LabelSelector
	pod      core.PodTemplateSpec
	service  string // The Service that gives a StatefulSet's pods their DNS names.
	claims   []core.PersistentVolumeClaim
	rollout  rollout
}

// A rollout holds the settings that decide how a workload's pods are replaced.
type rollout struct {
	MinReadySeconds int32
	Strategy        apps.DeploymentStrategy
	PodManagement   apps.PodManagementPolicyType
}

func (w workload) container() core.Container { return w.pod.Spec.Containers[0] }

// A scaledObject has the fields of KEDA's resource that the component uses.
type scaledObject struct {
	meta.TypeMeta
	Metadata meta.ObjectMeta `json:"metadata"`
	Spec     struct {
		ScaleTargetRef struct {
			Name string `json:"name"`
		} `json:"scaleTargetRef"`
		MinReplicaCount int `json:"minReplicaCount"`
		MaxReplicaCount int `json:"maxReplicaCount"`
		Triggers        []struct {
			Type     string            `json:"type"`
			Metadata map[string]string `json:"metadata"`
		} `json:"triggers"`
	} `json:"spec"`
}

// A podMonitor has the fields of the Prometheus Operator's resource that the chart uses.
type podMonitor struct {
	meta.TypeMeta
	Metadata meta.ObjectMeta `json:"metadata"`
	Spec     struct {
		Selector  meta.LabelSelector `json:"selector"`
		Endpoints []struct {
			Port     string `json:"port"`
			Interval string `json:"interval"`
		} `json:"podMetricsEndpoints"`
	} `json:"spec"`
}

// A prometheusRule is the Prometheus Operator's resource for a rule file.
type prometheusRule struct {
	meta.TypeMeta
	Metadata meta.ObjectMeta      `json:"metadata"`
	Spec     runtime.RawExtension `json:"spec"`
}

func newManifests() *manifests {
	return &manifests{configMaps: map[string]map[string]string{}, secrets: map[string]map[string][]byte{}}
}

func deployPath(t *testing.T, path string) string {
	return filepath.Join(harness.Root(t), "deploy", path)
}

func readFile(t *testing.T, path string) []byte {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

// render builds a kustomization, and adds the Secrets that the new-secret script prints when it runs with the given
// variables.
func render(t *testing.T, dir string, variables ...string) *manifests {
	m := newManifests()
	resources, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), dir)
	require.NoError(t, err)
	for _, resource := range resources.Resources() {
		require.Equal(t, "ringback", resource.GetNamespace(), resource.GetName())
		m.add(t, resource.MustYaml())
	}
	require.Empty(t, m.secrets, "no secret is committed")

	script := exec.CommandContext(t.Context(), deployPath(t, "k8s/new-secret"))
	script.Env = append(harness.Environ(t.TempDir()), variables...)
	out, err := script.Output()
	require.NoError(t, err)
	for document := range strings.SplitSeq(string(out), "---\n") {
		m.add(t, document)
	}
	return m
}

// withComponent returns the directory of a kustomization that adds a component, as docs/kubernetes.md describes.
func withComponent(t *testing.T, name string) string {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	require.NoError(t, err)
	k8s, err := filepath.Rel(dir, deployPath(t, "k8s"))
	require.NoError(t, err)
	text := "namespace: ringback\nresources: [" + k8s + "]\ncomponents: [" + k8s + "/components/" + name + "]\n"
	require.NoError(t, os.WriteFile(filepath.Join(dir, "kustomization.yaml"), []byte(text), 0o600))
	return dir
}

func (m *manifests) add(t *testing.T, document string) {
	var kind meta.TypeMeta
	require.NoError(t, yaml.Unmarshal([]byte(document), &kind))
	switch kind.APIVersion + " " + kind.Kind {
	case "apps/v1 Deployment":
		d := decode[apps.Deployment](t, document)
		m.workloads = append(m.workloads, workload{
			name: d.Name, replicas: d.Spec.Replicas, selector: d.Spec.Selector, pod: d.Spec.Template,
			rollout: rollout{MinReadySeconds: d.Spec.MinReadySeconds, Strategy: d.Spec.Strategy},
		})
	case "apps/v1 StatefulSet":
		s := decode[apps.StatefulSet](t, document)
		m.workloads = append(m.workloads, workload{
			s.Name, s.Spec.Replicas, s.Spec.Selector, s.Spec.Template, s.Spec.ServiceName, s.Spec.VolumeClaimTemplates,
			rollout{MinReadySeconds: s.Spec.MinReadySeconds, PodManagement: s.Spec.PodManagementPolicy},
		})
	case "v1 Service":
		m.services = append(m.services, decode[core.Service](t, document))
	case "v1 ConfigMap":
		c := decode[core.ConfigMap](t, document)
		m.configMaps[c.Name] = c.Data
	case "v1 Secret":
		s := decode[core.Secret](t, document)
		m.secrets[s.Name] = s.Data
	case "v1 Namespace":
		decode[core.Namespace](t, document)
	case "policy/v1 PodDisruptionBudget":
		m.budgets = append(m.budgets, decode[policy.PodDisruptionBudget](t, document))
	case "networking.k8s.io/v1 NetworkPolicy":
		m.policies = append(m.policies, decode[networking.NetworkPolicy](t, document))
	case "autoscaling/v2 HorizontalPodAutoscaler":
		m.autoscalers = append(m.autoscalers, decode[autoscaling.HorizontalPodAutoscaler](t, document))
	case "keda.sh/v1alpha1 ScaledObject":
		m.scalers = append(m.scalers, decode[scaledObject](t, document))
	case "networking.k8s.io/v1 Ingress":
		m.ingresses = append(m.ingresses, decode[networking.Ingress](t, document))
	case "monitoring.coreos.com/v1 PodMonitor":
		m.monitors = append(m.monitors, decode[podMonitor](t, document))
	case "monitoring.coreos.com/v1 PrometheusRule":
		m.rules = append(m.rules, decode[prometheusRule](t, document))
	default:
		t.Fatalf("no type for %v", kind)
	}
}

// decode is as strict as the API server: a field that is unknown, repeated or in the wrong case is an error.
func decode[T any](t *testing.T, document string) (value T) {
	data, err := yaml.YAMLToJSONStrict([]byte(document))
	require.NoError(t, err, document)
	strictErrors, err := json.UnmarshalStrict(data, &value)
	require.NoError(t, err, document)
	require.Empty(t, strictErrors, document)
	return value
}

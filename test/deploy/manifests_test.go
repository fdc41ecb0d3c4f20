package deploy

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/intstr"
)

func TestManifestsAreConsistent(t *testing.T) {
	for name, m := range map[string]*manifests{
		"bundled": render(t, deployPath(t, "k8s")), "own stores": render(t, deployPath(t, "k8s/overlays/own-stores")),
		"KEDA": render(t, withComponent(t, "keda")), "chart": renderChart(t, "{}"),
		"chart with KEDA": renderChart(t, "{dispatcher: {autoscaler: keda}}"),
	} {
		t.Run(name, func(t *testing.T) {
			require.Subset(t, m.selected(t, &meta.LabelSelector{}), []string{
				"ingest", "dispatcher", "audit", "query", "gateway",
			})
			var budgeted []string
			for _, budget := range m.budgets {
				require.Equal(t, []string{budget.Name}, m.selected(t, budget.Spec.Selector))
				budgeted = append(budgeted, budget.Name)
			}
			for _, w := range m.workloads {
				require.Equal(t, []string{w.name}, m.selected(t, w.selector))
				require.True(t, slices.Contains(budgeted, w.name) || *w.replicas == 1, "%s has no disruption budget", w.name)
				requireHardened(t, w)
				m.environment(t, w, w.name) // Fails if a referenced ConfigMap or Secret is missing.
			}
			for _, service := range m.services {
				target := strings.TrimSuffix(service.Name, "-clusterip")
				require.Equal(t, []string{target}, m.selected(t, &meta.LabelSelector{MatchLabels: service.Spec.Selector}))
				for _, port := range service.Spec.Ports {
					containerPort(t, m.workload(t, target), port.TargetPort)
					if port.Name == "grpc" && target == service.Name {
						require.Equal(t, core.ClusterIPNone, service.Spec.ClusterIP, "one virtual address would pin a caller to one pod")
						require.GreaterOrEqual(t, m.workload(t, target).rollout.MinReadySeconds, int32(30), "DNS answers are cached")
					}
				}
			}

			var scaled []string
			for _, autoscaler := range m.autoscalers {
				scaled = append(scaled, autoscaler.Spec.ScaleTargetRef.Name)
			}
			for _, scaler := range m.scalers {
				scaled = append(scaled, scaler.Spec.ScaleTargetRef.Name)
				require.Equal(t, "false", scaler.Spec.Triggers[0].Metadata["ignoreNullValues"], "no data would scale down")
			}
			require.Equal(t, []string{"dispatcher"}, scaled)
			require.Nil(t, m.workload(t, "dispatcher").replicas, "applying again would undo the scaling")
			require.Equal(t, strings.Contains(name, "KEDA"), len(m.scalers) == 1)
		})
	}
}

func requireHardened(t *testing.T, w workload) {
	const longestTimeout = 60
	pod, c := w.pod.Spec, w.container()
	require.Len(t, pod.Containers, 1)
	require.Greater(t, *pod.TerminationGracePeriodSeconds, int64(longestTimeout+10), w.name)
	require.True(t, *pod.SecurityContext.RunAsNonRoot && *c.SecurityContext.ReadOnlyRootFilesystem, w.name)
	require.False(t, *pod.AutomountServiceAccountToken || *c.SecurityContext.AllowPrivilegeEscalation, w.name)
	require.Equal(t, []core.Capability{"ALL"}, c.SecurityContext.Capabilities.Drop, w.name)
	require.False(t, c.Resources.Requests.Cpu().IsZero() || c.Resources.Requests.Memory().IsZero() ||
		c.Resources.Limits.Memory().IsZero(), w.name)
	require.NotNil(t, c.LivenessProbe, w.name)
	require.NotNil(t, c.ReadinessProbe, w.name)
}

func TestOnlyTheServicesThatNeedAKeyGetIt(t *testing.T) {
	for _, install := range []func() *manifests{
		func() *manifests { return render(t, deployPath(t, "k8s")) },
		func() *manifests { return renderChart(t, "{}") },
	} {
		m := install()
		requireKeysAreConfined(t, m)
		require.NotEqual(t, m.secrets["ringback"]["master-key"], install().secrets["ringback"]["master-key"])
	}
}

func requireKeysAreConfined(t *testing.T, m *manifests) {
	holders := map[string][]string{}
	for _, w := range m.workloads {
		for _, variable := range w.container().Env {
			if from := variable.ValueFrom; from != nil && from.SecretKeyRef != nil {
				holders[from.SecretKeyRef.Key] = append(holders[from.SecretKeyRef.Key], w.name)
				require.NotEqual(t, "gateway", w.name)
			}
		}
	}
	require.ElementsMatch(t, []string{"ingest", "query"}, holders["admin-key"])
	require.ElementsMatch(t, []string{"ingest", "dispatcher", "audit", "query"}, holders["master-key"])
}

func TestNetworkPoliciesOpenOnlyWhatIsUsed(t *testing.T) {
	requireOnlyUsedPortsAreOpen(t, render(t, deployPath(t, "k8s")))
	requireOnlyUsedPortsAreOpen(t, renderChart(t, "{}"))
}

func requireOnlyUsedPortsAreOpen(t *testing.T, m *manifests) {
	var open []string
	for _, from := range m.workloads {
		for _, to := range m.workloads {
			for _, port := range to.container().Ports {
				if m.permits(t, networking.PolicyTypeEgress, from, to, port.ContainerPort) && m.permits(t,
					networking.PolicyTypeIngress, to, from, port.ContainerPort) {
					open = append(open, from.name+" > "+to.name+":"+port.Name)
				}
			}
		}
	}
	used := []string{"gateway > ingest:grpc", "gateway > query:grpc", "nats > nats:route"}
	for _, service := range []string{"ingest", "dispatcher", "audit", "query"} {
		used = append(used, service+" > nats:client", service+" > redis:redis")
	}
	require.ElementsMatch(t, used, open)
}

// permits reports whether the network policies of w allow traffic in one direction with a peer in the same namespace.
func (m *manifests) permits(t *testing.T, direction networking.PolicyType, w, peer workload, port int32) bool {
	matches := func(peers []networking.NetworkPolicyPeer, ports []networking.NetworkPolicyPort) bool {
		isPeer := func(p networking.NetworkPolicyPeer) bool {
			return p.NamespaceSelector == nil && p.PodSelector != nil &&
				slices.Contains(m.selected(t, p.PodSelector), peer.name)
		}
		isPort := func(p networking.NetworkPolicyPort) bool { return p.Port.IntVal == port }
		return (len(peers) == 0 || slices.ContainsFunc(peers, isPeer)) &&
			(len(ports) == 0 || slices.ContainsFunc(ports, isPort))
	}
	isolated, permitted := false, false
	for _, p := range m.policies {
		if !slices.Contains(p.Spec.PolicyTypes, direction) || !slices.Contains(m.selected(t, &p.Spec.PodSelector), w.name) {
			continue
		}
		isolated = true
		for _, rule := range p.Spec.Ingress {
			permitted = permitted || direction == networking.PolicyTypeIngress && matches(rule.From, rule.Ports)
		}
		for _, rule := range p.Spec.Egress {
			permitted = permitted || direction == networking.PolicyTypeEgress && matches(rule.To, rule.Ports)
		}
	}
	return permitted || !isolated
}

// selected returns the names of the workloads whose pods match selector.
func (m *manifests) selected(t *testing.T, selector *meta.LabelSelector) []string {
	parsed, err := meta.LabelSelectorAsSelector(selector)
	require.NoError(t, err)
	var names []string
	for _, w := range m.workloads {
		if parsed.Matches(labels.Set(w.pod.Labels)) {
			names = append(names, w.name)
		}
	}
	return names
}

func (m *manifests) workload(t *testing.T, name string) workload {
	i := slices.IndexFunc(m.workloads, func(w workload) bool { return w.name == name })
	require.NotEqual(t, -1, i, "there is no workload %s", name)
	return m.workloads[i]
}

func containerPort(t *testing.T, w workload, wanted intstr.IntOrString) int32 {
	for _, port := range w.container().Ports {
		if port.Name == wanted.StrVal || port.ContainerPort == wanted.IntVal {
			return port.ContainerPort
		}
	}
	t.Fatalf("%s has no port %v", w.name, wanted.String())
	return 0
}

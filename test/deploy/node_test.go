package deploy

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	core "k8s.io/api/core/v1"

	"github.com/ringback-dev/ringback/test/harness"
)

// node runs the pods of the manifests as local processes, with their own arguments, variables and files. It changes
// only what it must without containers: ports move to loopback, Service names become the addresses of pods, and mounts
// become directories.
type node struct {
	t    *testing.T
	m    *manifests
	pods map[string]*pod // A Deployment gets one, named NAME-0.
}

type pod struct {
	workload
	addrs   map[int32]string
	mounts  map[string]string
	process *harness.Process
}

// startNode starts every pod with the given extra variables, and waits until every probe passes.
func startNode(t *testing.T, m *manifests, variables ...string) *node {
	n := &node{t: t, m: m, pods: map[string]*pod{}}
	for _, w := range m.workloads {
		replicas := 1
		if w.service != "" {
			replicas = int(*w.replicas)
		}
		for i := range replicas {
			p := &pod{workload: w, addrs: map[int32]string{}, mounts: map[string]string{}}
			for _, port := range w.container().Ports {
				p.addrs[port.ContainerPort] = harness.Addr(t)
			}
			for _, mount := range w.container().VolumeMounts {
				p.mounts[mount.MountPath] = t.TempDir()
			}
			n.pods[fmt.Sprint(w.name, "-", i)] = p
		}
	}
	for name, p := range n.pods {
		n.launch(name, p, variables)
	}
	for _, p := range n.pods {
		n.awaitProbe(p, p.container().LivenessProbe)
		n.awaitProbe(p, p.container().ReadinessProbe)
	}
	return n
}

func (n *node) launch(name string, p *pod, variables []string) {
	c, env := p.container(), n.m.environment(n.t, p.workload, name)
	path := harness.Binary(n.t)
	if !strings.HasPrefix(c.Image, "ringback:") {
		path = c.Command[0]
	}
	p.process = harness.NewProcess(n.t, name, path)
	for _, arg := range c.Args {
		p.process.Args = append(p.process.Args, n.localize(p, expand(n.t, arg, env)))
	}
	for key, value := range env {
		p.process.Env = append(p.process.Env, key+"="+n.localize(p, value))
	}
	p.process.Env = append(p.process.Env, variables...)

	for _, mount := range c.VolumeMounts {
		if slices.ContainsFunc(p.claims, func(claim core.PersistentVolumeClaim) bool { return claim.Name == mount.Name }) {
			continue
		}
		i := slices.IndexFunc(p.pod.Spec.Volumes, func(v core.Volume) bool { return v.Name == mount.Name })
		require.NotEqual(n.t, -1, i, "%s has no volume %s", name, mount.Name)
		files := n.m.files(n.t, p.pod.Spec.Volumes[i])
		require.NotEmpty(n.t, files)
		for file, text := range files {
			require.NoError(n.t,
				os.WriteFile(filepath.Join(p.mounts[mount.MountPath], file), []byte(n.localize(p, text)), 0o600))
		}
	}
	p.process.Launch(n.t)
}

// files returns the contents of a volume that comes from a ConfigMap or a Secret.
func (m *manifests) files(t *testing.T, volume core.Volume) map[string]string {
	if volume.ConfigMap != nil {
		return m.configMaps[volume.ConfigMap.Name]
	}
	files := map[string]string{}
	for _, item := range volume.Secret.Items {
		require.Contains(t, m.secrets[volume.Secret.SecretName], item.Key)
		files[item.Path] = string(m.secrets[volume.Secret.SecretName][item.Key])
	}
	return files
}

func (n *node) localize(p *pod, text string) string {
	if port, err := strconv.Atoi(text); err == nil && p.addrs[int32(port)] != "" {
		return harness.Port(p.addrs[int32(port)])
	}
	text = regexp.MustCompile(`(?:[/@"=]|^)[a-z0-9.-]+:\d{4,5}\b`).ReplaceAllStringFunc(text, func(found string) string {
		addr := strings.TrimLeft(found, `/@"=`)
		return strings.TrimSuffix(found, addr) + n.resolve(p, addr)
	})
	for path, dir := range p.mounts {
		text = regexp.MustCompile(`(^|[="])`+path).ReplaceAllString(text, "${1}"+dir)
	}
	return strings.ReplaceAll(text, "0.0.0.0", "127.0.0.1")
}

// resolve maps an address that a pod uses to a local one, as the cluster's DNS and Services would.
func (n *node) resolve(from *pod, addr string) string {
	host, portText, _ := strings.Cut(addr, ":")
	port, err := strconv.Atoi(portText)
	require.NoError(n.t, err)
	switch host {
	case "127.0.0.1": // Outside the cluster.
		return addr
	case "localhost": // Through kubectl port-forward.
		return n.resolve(from, "gateway:"+portText)
	case "0.0.0.0":
		require.Contains(n.t, from.addrs, int32(port), "%s listens on a port that it does not declare", from.name)
		return from.addrs[int32(port)]
	}

	podName, serviceName, named := strings.Cut(host, ".")
	if !named {
		podName, serviceName = host+"-0", host
	}
	to := n.pods[podName]
	require.True(n.t, to != nil && (!named || to.service == serviceName), "%s is no pod's name", host)
	for _, service := range n.m.services {
		for _, servicePort := range service.Spec.Ports {
			if service.Name == serviceName && int(servicePort.Port) == port {
				return to.addrs[containerPort(n.t, to.workload, servicePort.TargetPort)]
			}
		}
	}
	n.t.Fatalf("no Service listens at %s", addr)
	return ""
}

func (n *node) awaitProbe(p *pod, probe *core.Probe) {
	if probe.TCPSocket != nil {
		containerPort(n.t, p.workload, probe.TCPSocket.Port)
		return
	}
	p.process.OpsAddr = p.addrs[containerPort(n.t, p.workload, probe.HTTPGet.Port)]
	harness.Eventually(n.t, func() error {
		require.True(n.t, p.process.Running(), "%s has exited", p.process.Name)
		_, err := p.process.Ops(probe.HTTPGet.Path)
		return err
	})
}

// environment returns a pod's environment variables, as the kubelet would compute them.
func (m *manifests) environment(t *testing.T, w workload, podName string) map[string]string {
	env := map[string]string{}
	for _, source := range w.container().EnvFrom {
		require.Contains(t, m.configMaps, source.ConfigMapRef.Name)
		maps.Copy(env, m.configMaps[source.ConfigMapRef.Name])
	}
	for _, variable := range w.container().Env {
		switch from := variable.ValueFrom; {
		case from == nil:
			env[variable.Name] = expand(t, variable.Value, env)
		case from.SecretKeyRef != nil:
			env[variable.Name] = string(m.secrets[from.SecretKeyRef.Name][from.SecretKeyRef.Key])
			require.NotEmpty(t, env[variable.Name], "%s refers to a secret that nothing makes: %v", w.name, from.SecretKeyRef)
		default:
			require.Equal(t, "metadata.name", from.FieldRef.FieldPath)
			env[variable.Name] = podName
		}
	}
	return env
}

func expand(t *testing.T, text string, env map[string]string) string {
	return regexp.MustCompile(`\$\(\w+\)`).ReplaceAllStringFunc(text, func(reference string) string {
		value, defined := env[strings.Trim(reference, "$()")]
		require.True(t, defined, "%s is not defined before it is used", reference)
		return value
	})
}

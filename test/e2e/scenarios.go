package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/ringback-dev/ringback/test/harness"
)

// privateNets covers the address of the receiver's pod on any usual cluster.
const privateNets = "10.0.0.0/8,100.64.0.0/10,172.16.0.0/12,192.168.0.0/16,fc00::/7"

// helmSteps installs the chart with the small preset, and then changes the installation in every routine way.
func helmSteps(in *installation) []step {
	in.prefix = "ringback-"
	upgrade := func(ctx context.Context, tag string) error {
		values := fmt.Sprintf("{image: {repository: %q, tag: %q}, redis: {image: %q}, settings: {allow-net: %q}}",
			in.images.repository("ringback"), tag, in.images.repository("redis")+":"+in.images.current, privateNets)
		const chart = "deploy/helm/ringback"
		_, err := command(ctx, values, "helm", "upgrade", "--install", "--namespace", in.namespace, "ringback", chart,
			"--values", chart+"/values-small.yaml", "--values", "-")
		return err
	}
	steps := []step{
		{"install", func(ctx context.Context) error {
			if err := in.images.build(ctx, "ringback", ".", in.images.next); err != nil {
				return err
			}
			return upgrade(ctx, in.images.current)
		}},
		{"upgrade the image", func(ctx context.Context) error { return upgrade(ctx, in.images.next) }},
	}
	for _, workload := range []string{"ingest", "dispatcher", "audit", "query", "gateway"} {
		steps = append(steps, in.kubectlStep("rollout", "restart", "deployment/ringback-"+workload))
	}
	return append(steps,
		in.kubectlStep("rollout", "restart", "statefulset/ringback-redis"),
		in.kubectlStep("rollout", "restart", "statefulset/ringback-nats"),
		in.kubectlStep("scale", "deployment/ringback-dispatcher", "--replicas=3"),
		in.kubectlStep("scale", "deployment/ringback-dispatcher", "--replicas=1"))
}

// releasedSteps installs the first release from its own Dockerfile and manifests, and upgrades to this checkout's as
// the manual says.
func releasedSteps(in *installation) []step {
	in.released = true
	return []step{
		{"install", in.installRelease},
		{"upgrade the services", func(ctx context.Context) error {
			return in.applyManifests(ctx, ".", in.images.current, "--selector", "app.kubernetes.io/name=ringback")
		}},
		{"upgrade NATS", func(ctx context.Context) error { return in.applyManifests(ctx, ".", in.images.current) }},
	}
}

func (in *installation) installRelease(ctx context.Context) error {
	source := filepath.Join(in.dir, "released")
	_, err := command(ctx, "", "sh", "-c", `mkdir "$0" && git archive "$1" | tar -x -C "$0"`,
		source, harness.ReleasedCommit)
	if err != nil {
		return err
	}
	if err := in.images.build(ctx, "ringback", source, in.images.released); err != nil {
		return err
	}
	resources, err := command(ctx, "", "env", "NATS_URL=", "REDIS_URL=", filepath.Join(source, "deploy/k8s/new-secret"))
	if err != nil {
		return err
	}
	_, secret, _ := strings.Cut(resources, "---\n") // The first document is the namespace.
	_, err = in.kubectl(ctx, strings.Replace(secret, "  namespace: ringback\n", "", 1), "create", "-f", "-")
	if err != nil {
		return err
	}
	return in.applyManifests(ctx, source, in.images.released)
}

// applyManifests applies deploy/k8s of the checkout in source, with this checkout's small preset.
func (in *installation) applyManifests(ctx context.Context, source, tag string, options ...string) error {
	overlay, err := os.MkdirTemp(in.dir, "overlay")
	if err != nil {
		return fmt.Errorf("create an overlay: %w", err)
	}
	for name, from := range map[string]string{"k8s": source + "/deploy/k8s", "small": "deploy/k8s/components/small"} {
		if err := os.CopyFS(filepath.Join(overlay, name), os.DirFS(from)); err != nil {
			return fmt.Errorf("copy the manifests: %w", err)
		}
	}
	kustomization := fmt.Sprintf(`
namespace: %s
resources: [k8s]
components: [small]
images: [{name: ringback, newName: %q, newTag: %q}, {name: redis, newName: %q, newTag: %q}]
configMapGenerator: [{name: ringback, behavior: merge, literals: ["RINGBACK_ALLOW_NET=%s"]}]
`, in.namespace, in.images.repository("ringback"), tag, in.images.repository("redis"), in.images.current, privateNets)
	if err := os.WriteFile(filepath.Join(overlay, "kustomization.yaml"), []byte(kustomization), 0o600); err != nil {
		return fmt.Errorf("write the overlay: %w", err)
	}
	_, err = in.kubectl(ctx, "", append([]string{"apply", "--kustomize", overlay}, options...)...)
	return err
}

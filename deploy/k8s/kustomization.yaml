# Runs Ringback with a bundled NATS cluster and Redis. docs/kubernetes.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ringback
resources:
  - base
  - stores
images:
  - name: ringback
    newName: ringback # Your registry's name for the image that the Dockerfile builds.
    newTag: dev

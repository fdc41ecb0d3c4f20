# Runs Ringback with your own NATS and Redis. Their URLs are in the Secret: see ../../new-secret.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ringback
resources:
  - ../../base
  - network.yaml
images:
  - name: ringback
    newName: ringback # Your registry's name for the image that the Dockerfile builds.
    newTag: dev
configMapGenerator:
  - name: ringback
    behavior: merge
    literals:
      - RINGBACK_NATS_REPLICAS=3 # 1 for a single server.
      - RINGBACK_MAX_STORAGE=10GiB # At most half of what one of your servers can store.

# The five services. They read their keys, and the URLs of NATS and Redis, from the Secret that ../new-secret creates.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ingest.yaml
  - dispatcher.yaml
  - audit.yaml
  - query.yaml
  - gateway.yaml
  - network.yaml
labels:
  - pairs: {app.kubernetes.io/name: ringback}
    includeSelectors: true
configMapGenerator:
  - name: ringback
    envs: [settings.env]
patches:
  - path: every-service.yaml
    target: {kind: Deployment}
  - path: store-access.yaml
    target: {kind: Deployment, name: ingest|dispatcher|audit|query}

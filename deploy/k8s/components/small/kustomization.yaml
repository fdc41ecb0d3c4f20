# A preset for one node with two cores. NATS and ingest keep their replicas, so upgrades still fail no publish. Add it
# before the first install, because the size of a StatefulSet's volumes cannot be changed.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
replicas:
  - {name: dispatcher, count: 1}
  - {name: audit, count: 1}
  - {name: query, count: 1}
  - {name: gateway, count: 1}
configMapGenerator:
  - name: ringback
    behavior: merge
    literals: [RINGBACK_MAX_STORAGE=1GiB]
patches:
  - target: {kind: HorizontalPodAutoscaler, name: dispatcher}
    patch: |
      $patch: delete
      apiVersion: autoscaling/v2
      kind: HorizontalPodAutoscaler
      metadata:
        name: dispatcher
  - target: {kind: Deployment}
    patch: |
      - {op: replace, path: /spec/template/spec/containers/0/resources/requests, value: {cpu: 50m, memory: 64Mi}}
  - target: {kind: Deployment, name: dispatcher}
    patch: |
      - {op: replace, path: /spec/template/spec/containers/0/resources/requests/cpu, value: 100m}
  - target: {kind: StatefulSet, name: nats}
    patch: |
      - {op: replace, path: /spec/volumeClaimTemplates/0/spec/resources/requests/storage, value: 5Gi}
  - target: {kind: StatefulSet, name: nats}
    patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: nats
      spec:
        template:
          spec:
            containers:
              - name: nats
                env:
                  - {name: NATS_SERVER_STORE, value: 4GB}
                  - {name: NATS_TOTAL_STORE, value: 12GB}
                  - {name: GOMEMLIMIT, value: 800MiB}
                resources:
                  requests: {cpu: 100m, memory: 256Mi}
                  limits: {memory: 1Gi}
  - target: {kind: StatefulSet, name: redis}
    patch: |
      - {op: replace, path: /spec/volumeClaimTemplates/0/spec/resources/requests/storage, value: 2Gi}
      - {op: test, path: /spec/template/spec/containers/0/args/11, value: --maxmemory}
      - {op: replace, path: /spec/template/spec/containers/0/args/12, value: 512mb}
      - op: replace
        path: /spec/template/spec/containers/0/resources
        value: {requests: {cpu: 50m, memory: 128Mi}, limits: {memory: 1Gi}}

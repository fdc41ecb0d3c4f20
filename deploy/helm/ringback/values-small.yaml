# A preset for one node with two cores. NATS and ingest keep their replicas, so upgrades still fail no publish.

settings:
  max-storage: 1GiB

ingest:
  resources:
    requests: {cpu: 50m, memory: 64Mi}
dispatcher:
  replicas: 1
  autoscaler: none
  resources:
    requests: {cpu: 100m, memory: 64Mi}
audit:
  replicas: 1
  resources:
    requests: {cpu: 50m, memory: 64Mi}
query:
  replicas: 1
  resources:
    requests: {cpu: 50m, memory: 64Mi}
gateway:
  replicas: 1
  resources:
    requests: {cpu: 50m, memory: 64Mi}

nats:
  storage: 5Gi
  maxFileStoreGB: 4
  goMemLimit: 800MiB
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}
redis:
  storage: 2Gi
  maxMemory: 512mb
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 1Gi}

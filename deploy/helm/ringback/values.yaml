# docs/kubernetes.md explains these values. values-small.yaml is a preset for a node with two cores.

image:
  repository: ringback # Your registry's name for the image that the Dockerfile builds.
  tag: "" # The default is the chart's appVersion.
  pullPolicy: IfNotPresent
imagePullSecrets: [] # Such as [{name: my-registry}].

# The URL at which others reach the gateway. The default is that of the Ingress, or else http://localhost:7411.
publicURL: ""

# A Secret with admin-key and master-key, and with nats-password and redis-password for the bundled stores. Without it,
# the chart generates these once and keeps them. Set it if a tool such as Argo CD renders the chart for you.
existingSecret: ""

# Flags for every service, by their names in docs/configuration.md.
settings:
  log-format: json
  # At this limit, the history of 1 KiB events with two endpoints each fits in the bundled Redis's 6 GB.
  max-storage: 12GiB
# The `profiles` section of the configuration file.
profiles: {}

# These are added to the five services. The gateway gets only the volumes, because it needs no secrets.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# These apply to every pod.
podAnnotations: {}
nodeSelector: {}
tolerations: []

ingest:
  replicas: 2
  resources:
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 1Gi}

dispatcher:
  replicas: 2 # With an autoscaler, the minimum.
  autoscaler: hpa # hpa needs metrics-server, and keda needs KEDA and Prometheus. none keeps the replicas fixed.
  maxReplicas: 10
  hpa:
    cpuUtilization: 70
  keda:
    prometheusURL: http://prometheus-operated.monitoring:9090
    query: "" # The default is the number of ready messages in the release's namespace.
    threshold: 1000 # The value of the query for each dispatcher.
  resources:
    requests: {cpu: 500m, memory: 256Mi}
    limits: {memory: 1Gi}

audit:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}

query:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}

gateway:
  replicas: 2
  tlsSecret: "" # A Secret with tls.crt and tls.key. The gateway then serves HTTPS.
  service:
    type: ClusterIP
    annotations: {}
  resources:
    requests: {cpu: 100m, memory: 64Mi}
    limits: {memory: 512Mi}

grpc:
  # A Secret with tls.crt, tls.key and ca.crt. The certificate must name the Services of ingest and query.
  tlsSecret: ""
  requireClientCertificate: false

ingress:
  enabled: false
  host: ""
  className: ""
  tlsSecret: ""
  annotations: {}

nats:
  bundled: true
  replicas: 3 # The copies of each stream, and the number of bundled servers. It cannot be lowered later.

  # For your own NATS, give its URL, or a Secret that has it as nats-url.
  url: ""
  existingSecret: ""
  credsSecret: "" # A Secret with a credentials file as nats.creds.
  caSecret: "" # A Secret with ca.crt.
  clientCertificateSecret: "" # A Secret with tls.crt and tls.key.

  # For the bundled NATS.
  imageTag: "" # The default is image.tag. A fixed tag keeps an upgrade of the services from restarting NATS.
  storage: 50Gi
  storageClass: ""
  maxFileStoreGB: 45 # What each server may store. Keep it below the size of the volume.
  goMemLimit: 3500MiB
  resources:
    requests: {cpu: 500m, memory: 1Gi}
    limits: {memory: 4Gi}

redis:
  bundled: true

  # For your own Redis, give its URL, or a Secret that has it as redis-url. With PostgreSQL and one dispatcher, you can
  # leave both out.
  url: ""
  existingSecret: ""
  caSecret: ""
  clientCertificateSecret: ""

  # For the bundled Redis.
  image: redis:7.4
  storage: 15Gi
  storageClass: ""
  maxMemory: 6gb
  resources:
    requests: {cpu: 250m, memory: 1Gi}
    limits: {memory: 8Gi}

# To keep the history in your PostgreSQL, give its URL, or a Secret that has it under existingSecretKey.
postgres:
  url: ""
  existingSecret: ""
  existingSecretKey: postgres-url

monitoring:
  # Both need the Prometheus Operator.
  podMonitor: false
  alertRules: false
  labels: {} # The labels by which your Prometheus selects those two resources.
  namespace: monitoring # The network policies let this namespace read the metrics.

networkPolicy:
  enabled: true
  # The ports of the stores that are not bundled. They are allowed at any address.
  natsPorts: [4222]
  redisPorts: [6379, 26379]
  postgresPorts: [5432]
  # More egress rules for every service but the gateway, such as for allow-net, a proxy or a trace collector.
  extraEgress: []

apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: dispatcher
spec:
  scaleTargetRef: {name: dispatcher}
  minReplicaCount: 2 # Must not be 0, because the dispatchers report the metric.
  maxReplicaCount: 10
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090
        # Every dispatcher reports the whole backlog. Deliveries that are in lanes or scheduled are excluded, because
        # more dispatchers would not send it sooner.
        query: max(ringback_backlog{kind="ready"})
        threshold: "1000"
        # An empty result is then an error, which keeps the replicas as they are. By default it would count as 0.
        ignoreNullValues: "false"

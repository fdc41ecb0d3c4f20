apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: dispatcher
spec:
  scaleTargetRef: {name: dispatcher}
  minReplicaCount: 2 # Never 0: the dispatchers are what report the metric.
  maxReplicaCount: 10
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus-operated.monitoring:9090
        # Every dispatcher reports the whole backlog. What waits in lanes, or for its time, is left out:
        # more dispatchers would not send it sooner.
        query: max(ringback_backlog{kind="ready"})
        threshold: "1000"

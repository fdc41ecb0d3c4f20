{{- $target := print (include "ringback.name" .) "-dispatcher" }}
{{- with .Values.dispatcher }}
{{- if eq .autoscaler "hpa" }}
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- include "ringback.metadata" (list $ "dispatcher") | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $target }}}
  minReplicas: {{ .replicas }}
  maxReplicas: {{ .maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ .hpa.cpuUtilization }}}
{{- else if eq .autoscaler "keda" }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {{- include "ringback.metadata" (list $ "dispatcher") | nindent 2 }}
spec:
  scaleTargetRef: {name: {{ $target }}}
  minReplicaCount: {{ .replicas }}
  maxReplicaCount: {{ .maxReplicas }}
  triggers:
    - type: prometheus
      metadata:
        serverAddress: {{ quote .keda.prometheusURL }}
        {{- $ready := printf `max(ringback_backlog{kind="ready",namespace=%q})` $.Release.Namespace }}
        query: {{ .keda.query | default $ready | quote }}
        threshold: {{ include "ringback.text" .keda.threshold | quote }}
        # An empty result is then an error, which keeps the replicas as they are. By default it would count as 0.
        ignoreNullValues: "false"
{{- end }}
{{- end }}

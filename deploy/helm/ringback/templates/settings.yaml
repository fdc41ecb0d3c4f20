apiVersion: v1
kind: ConfigMap
metadata: {{- include "ringback.metadata" (list . "") | nindent 2 }}
data:
  RINGBACK_PUBLIC_URL: {{ include "ringback.publicURL" . | quote }}
  RINGBACK_OPS_ADDR: 0.0.0.0:7419
  RINGBACK_NATS_REPLICAS: {{ quote .Values.nats.replicas }}
  {{- range $flag, $value := .Values.settings }}
  RINGBACK_{{ upper $flag | replace "-" "_" }}: {{ include "ringback.text" $value | quote }}
  {{- end }}
{{- with .Values.profiles }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "ringback.metadata" (list $ "profiles") | nindent 2 }}
data:
  ringback.yaml: {{ dict "profiles" . | toYaml | quote }}
{{- end }}

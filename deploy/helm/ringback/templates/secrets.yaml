{{- if not .Values.existingSecret }}
{{- $stored := (lookup "v1" "Secret" .Release.Namespace (include "ringback.name" .)).data | default dict }}
apiVersion: v1
kind: Secret
metadata: {{- include "ringback.metadata" (list . "") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep # The volumes outlive the release too, and cannot be read without the master key.
data:
  master-key: {{ get $stored "master-key" | default (randBytes 32 | b64enc) }}
  {{- /* A password starts with letters, because nats-server parses a value that starts with a digit as a number. */}}
  {{- range list "admin-key" "nats-password" "redis-password" }}
  {{ . }}: {{ get $stored . | default (print "rb" (randAlphaNum 40) | b64enc) }}
  {{- end }}
{{- end }}
{{- if or .Values.nats.url .Values.redis.url .Values.postgres.url }}
---
apiVersion: v1
kind: Secret
metadata: {{- include "ringback.metadata" (list . "urls") | nindent 2 }}
data:
  {{- range $store, $settings := pick .Values "nats" "redis" "postgres" }}
  {{- with $settings.url }}
  {{ $store }}-url: {{ b64enc . }}
  {{- end }}
  {{- end }}
{{- end }}

{{/* The prefix of every resource's name. It leaves room for the suffixes that a StatefulSet adds. */}}
{{- define "ringback.name" -}}
{{- $name := contains "ringback" .Release.Name | ternary .Release.Name (print .Release.Name "-ringback") -}}
{{- if gt (len $name) 45 -}}
{{- $name = printf "%s-%s" (trunc 36 $name | trimSuffix "-") (sha256sum $name | trunc 8) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{- define "ringback.instance" -}}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "ringback.labels" -}}
app.kubernetes.io/name: ringback
{{ include "ringback.instance" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* The labels of one workload's pods. It takes a list of the root context and the workload's name. */}}
{{- define "ringback.selector" -}}
{{- $workload := index . 1 -}}
{{- if has $workload (list "nats" "redis") -}}
app.kubernetes.io/name: {{ $workload }}
{{- else -}}
app.kubernetes.io/name: ringback
app.kubernetes.io/component: {{ $workload }}
{{- end }}
{{ include "ringback.instance" (first .) }}
{{- end -}}

{{/* A resource's name, namespace and labels. It takes a list of the root context and the suffix of the name. */}}
{{- define "ringback.metadata" -}}
{{- $root := first . -}}
name: {{ list (include "ringback.name" $root) (index . 1) | compact | join "-" }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{- include "ringback.labels" $root | nindent 2 }}
{{- end -}}

{{/* A value as text. Helm reads numbers as floats, and would write 1000000 as 1e+06. */}}
{{- define "ringback.text" -}}
{{- if kindIs "slice" . }}{{ join "," . }}{{ else if kindIs "string" . }}{{ . }}{{ else }}{{ toJson . }}{{ end -}}
{{- end -}}

{{- define "ringback.imageTag" -}}
{{- include "ringback.text" (.Values.image.tag | default .Chart.AppVersion) -}}
{{- end -}}

{{/* The Secret that holds the keys, and the passwords of the bundled stores. */}}
{{- define "ringback.secret" -}}
{{- .Values.existingSecret | default (include "ringback.name" .) -}}
{{- end -}}

{{/* A variable from a Secret. It takes a list of the variable, the Secret and the key. */}}
{{- define "ringback.secretVariable" -}}
- name: {{ index . 0 }}
  valueFrom: {secretKeyRef: {name: {{ index . 1 | quote }}, key: {{ index . 2 | quote }}}}
{{- end -}}

{{- define "ringback.publicURL" -}}
{{- if .Values.publicURL -}}
{{- .Values.publicURL -}}
{{- else if .Values.ingress.enabled -}}
http{{ if .Values.ingress.tlsSecret }}s{{ end }}://{{ .Values.ingress.host }}
{{- else -}}
http{{ if .Values.gateway.tlsSecret }}s{{ end }}://localhost:7411
{{- end -}}
{{- end -}}

{{/* The fields that every pod has. */}}
{{- define "ringback.pod" -}}
# A request can take 60 seconds, and the dispatcher must then store its attempt record.
terminationGracePeriodSeconds: 90
automountServiceAccountToken: false
enableServiceLinks: false
{{- with pick .Values "imagePullSecrets" "nodeSelector" "tolerations" }}
{{- range $field, $value := . }}
{{- if $value }}
{{ $field }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "ringback.containerSecurity" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end -}}

{{- define "ringback.probes" -}}
livenessProbe:
  httpGet: {path: /healthz, port: ops}
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: ops}
  periodSeconds: 5
  timeoutSeconds: 5
{{- end -}}

{{/* A StatefulSet's volume. It takes the values of nats or redis. */}}
{{- define "ringback.claim" -}}
volumeClaimTemplates:
  - metadata:
      name: data
    spec:
      accessModes: [ReadWriteOnce]
      {{- with .storageClass }}
      storageClassName: {{ quote . }}
      {{- end }}
      resources:
        requests: {storage: {{ .storage }}}
{{- end -}}

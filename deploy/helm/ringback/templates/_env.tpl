{{/* The variables with which a service reaches the stores. */}}
{{- define "ringback.storeEnv" -}}
{{- $name := include "ringback.name" . -}}
{{- $secret := include "ringback.secret" . -}}
{{- $urls := print $name "-urls" -}}
{{ include "ringback.secretVariable" (list "RINGBACK_MASTER_KEY" $secret "master-key") }}
{{- with .Values.nats }}
{{- if .bundled }}
{{- $servers := list }}
{{- range until (int .replicas) }}
{{- $servers = append $servers (printf "nats://ringback:$(NATS_PASSWORD)@%s-nats-%d.%s-nats:4222" $name . $name) }}
{{- end }}
{{ include "ringback.secretVariable" (list "NATS_PASSWORD" $secret "nats-password") }}
- {name: RINGBACK_NATS_URL, value: {{ join "," $servers | quote }}}
{{- else }}
{{ include "ringback.secretVariable" (list "RINGBACK_NATS_URL" (.existingSecret | default $urls) "nats-url") }}
{{- end }}
{{- end }}
{{- with .Values.redis }}
{{- if .bundled }}
{{ include "ringback.secretVariable" (list "REDIS_PASSWORD" $secret "redis-password") }}
- {name: RINGBACK_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@{{ $name }}-redis:6379"}
{{- else if or .url .existingSecret }}
{{ include "ringback.secretVariable" (list "RINGBACK_REDIS_URL" (.existingSecret | default $urls) "redis-url") }}
{{- end }}
{{- end }}
{{- with .Values.postgres }}
{{- if .existingSecret }}
{{ include "ringback.secretVariable" (list "RINGBACK_POSTGRES_URL" .existingSecret .existingSecretKey) }}
{{- else if .url }}
{{ include "ringback.secretVariable" (list "RINGBACK_POSTGRES_URL" $urls "postgres-url") }}
{{- end }}
{{- end }}
{{- end -}}

{{/*
The Secrets that a service mounts, as a map from the volume's name to the Secret and to the file for each flag. It takes
a list of the values and the service's name. An entry whose Secret is empty is not used.
*/}}
{{- define "ringback.secretFiles" -}}
{{- $values := first . -}}
{{- $service := index . 1 -}}
{{- if eq $service "gateway" }}
http:
  secret: {{ quote $values.gateway.tlsSecret }}
  files: {HTTP_CERT_FILE: tls.crt, HTTP_KEY_FILE: tls.key}
grpc:
  secret: {{ quote $values.grpc.tlsSecret }}
  files:
    GRPC_CA_FILE: ca.crt
    {{- if $values.grpc.requireClientCertificate }}
    GRPC_CERT_FILE: tls.crt
    GRPC_KEY_FILE: tls.key
    {{- end }}
{{- else }}
nats-creds:
  secret: {{ quote $values.nats.credsSecret }}
  files: {NATS_CREDS_FILE: nats.creds}
{{- range $store, $settings := pick $values "nats" "redis" }}
{{ $store }}-ca:
  secret: {{ quote $settings.caSecret }}
  files: { {{- upper $store }}_CA_FILE: ca.crt}
{{ $store }}-client:
  secret: {{ quote $settings.clientCertificateSecret }}
  files: { {{- upper $store }}_CERT_FILE: tls.crt, {{ upper $store }}_KEY_FILE: tls.key}
{{- end }}
{{- end }}
{{- if has $service (list "ingest" "query") }}
grpc:
  secret: {{ quote $values.grpc.tlsSecret }}
  files:
    GRPC_CERT_FILE: tls.crt
    GRPC_KEY_FILE: tls.key
    {{- if $values.grpc.requireClientCertificate }}
    GRPC_CLIENT_CA_FILE: ca.crt
    {{- end }}
{{- end }}
{{- end -}}

{{- /* Refuses the combinations of values that cannot work. values.schema.json checks each value alone. */ -}}
{{- $v := .Values -}}
{{- range $store, $settings := pick $v "nats" "redis" "postgres" }}
{{- if and $settings.url $settings.existingSecret }}
{{- fail (printf "both %s.url and %s.existingSecret are set: keep one" $store $store) }}
{{- end }}
{{- range $key := list "url" "existingSecret" "credsSecret" "caSecret" "clientCertificateSecret" }}
{{- if and $settings.bundled (get $settings $key) }}
{{- fail (printf "%s.%s is for your own server: also set %s.bundled to false" $store $key $store) }}
{{- end }}
{{- end }}
{{- end }}
{{- if not (or $v.nats.bundled $v.nats.url $v.nats.existingSecret) }}
{{- fail "nats.bundled is false: set nats.url or nats.existingSecret" }}
{{- end }}
{{- if not (or $v.redis.bundled $v.redis.url $v.redis.existingSecret) }}
{{- if not (or $v.postgres.url $v.postgres.existingSecret) }}
{{- fail "the history needs a store: set redis.url, redis.existingSecret, postgres.url or postgres.existingSecret" }}
{{- end }}
{{- if or (ne $v.dispatcher.autoscaler "none") (gt (int $v.dispatcher.replicas) 1) }}
{{- fail "dispatchers share limits through Redis: add one, or set dispatcher.replicas=1 and dispatcher.autoscaler=none" }}
{{- end }}
{{- end }}
{{- if and (ne $v.dispatcher.autoscaler "none") (gt (int $v.dispatcher.replicas) (int $v.dispatcher.maxReplicas)) }}
{{- fail "dispatcher.replicas is above dispatcher.maxReplicas: raise the maximum" }}
{{- end }}
{{- if and $v.ingress.enabled (not $v.ingress.host) }}
{{- fail "ingress.enabled is true: set ingress.host" }}
{{- end }}
{{- if and $v.grpc.requireClientCertificate (not $v.grpc.tlsSecret) }}
{{- fail "grpc.requireClientCertificate is true: set grpc.tlsSecret" }}
{{- end }}
{{- $elsewhere := dict "admin-key" "existingSecret" "master-key" "existingSecret" "previous-master-key" "extraEnv"
  "nats-url" "nats.url" "redis-url" "redis.url" "postgres-url" "postgres.url" "public-url" "publicURL"
  "nats-replicas" "nats.replicas" }}
{{- range $flag, $value := $elsewhere }}
{{- if hasKey $v.settings $flag }}
{{- fail (printf "settings.%s cannot be set: use %s instead" $flag $value) }}
{{- end }}
{{- end }}

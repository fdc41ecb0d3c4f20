{{/* Selects this release's pods. It takes a list of the root context, a label, and the label's values. */}}
{{- define "ringback.pods" -}}
{{- $expression := dict "key" (print "app.kubernetes.io/" (index . 1)) "operator" "In" "values" (slice . 2) -}}
{{- $labels := include "ringback.instance" (first .) | fromYaml -}}
{{- dict "matchLabels" $labels "matchExpressions" (list $expression) | toJson -}}
{{- end }}

{{- if .Values.networkPolicy.enabled }}
{{- $v := .Values }}
{{- $stateful := include "ringback.pods" (list . "component" "ingest" "dispatcher" "audit" "query") }}
{{- $stores := include "ringback.pods" (list . "name" "nats" "redis") }}
{{- $nats := include "ringback.pods" (list . "name" "nats") }}
{{- $external := list }}
{{- range $store, $settings := pick $v "nats" "redis" "postgres" }}
{{- if or $settings.url $settings.existingSecret }}
{{- $external = concat $external (get $v.networkPolicy (print $store "Ports")) }}
{{- end }}
{{- end }}
# All traffic is denied unless a policy allows it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "ringback.metadata" (list . "every-pod") | nindent 2 }}
spec:
  podSelector: {{ include "ringback.pods" (list . "name" "ringback" "nats" "redis") }}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote $v.monitoring.namespace }}}
      ports: [{port: 7419}]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
---
# Every call needs a key, so these services are open to any pod, including producers and your Ingress.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "ringback.metadata" (list . "callers") | nindent 2 }}
spec:
  podSelector: {{ include "ringback.pods" (list . "component" "ingest" "query" "gateway") }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7410}, {port: 7411}, {port: 7412}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "ringback.metadata" (list . "gateway") | nindent 2 }}
spec:
  podSelector: {{ include "ringback.pods" (list . "component" "gateway") }}
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector: {{ include "ringback.pods" (list . "component" "ingest" "query") }}
      ports: [{port: 7410}, {port: 7412}]
---
# A second layer of defence after the address guard. Each range in allow-net also needs a rule in extraEgress.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "ringback.metadata" (list . "receivers") | nindent 2 }}
spec:
  podSelector: {{ include "ringback.pods" (list . "component" "dispatcher") }}
  policyTypes: [Egress]
  egress:
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
        - ipBlock:
            cidr: 2000::/3
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "ringback.metadata" (list . "to-stores") | nindent 2 }}
spec:
  podSelector: {{ $stateful }}
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector: {{ $stores }}
      ports: [{port: 4222}, {port: 6379}]
    {{- range $external }}
    - ports: [{port: {{ . }}}]
    {{- end }}
    {{- range $v.networkPolicy.extraEgress }}
    - {{ toJson . }}
    {{- end }}
{{- if or $v.nats.bundled $v.redis.bundled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "ringback.metadata" (list . "stores") | nindent 2 }}
spec:
  podSelector: {{ $stores }}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: {{ $stateful }}
      ports: [{port: 4222}, {port: 6379}]
    - from:
        - podSelector: {{ $nats }}
      ports: [{port: 6222}]
  egress:
    - to:
        - podSelector: {{ $nats }}
      ports: [{port: 6222}]
{{- end }}
{{- end }}

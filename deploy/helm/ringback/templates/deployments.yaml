{{- $name := include "ringback.name" . }}
{{- $ports := dict "ingest" 7410 "gateway" 7411 "query" 7412 }}
{{- $settings := include (print .Template.BasePath "/settings.yaml") . }}
{{- $checksum := print $settings .Values.nats.url .Values.redis.url .Values.postgres.url | sha256sum }}
{{- range $service := list "ingest" "dispatcher" "audit" "query" "gateway" }}
{{- $values := get $.Values $service }}
{{- $selector := include "ringback.selector" (list $ $service) }}
{{- $port := get $ports $service }}
{{- $servesGRPC := has $service (list "ingest" "query") }}
{{- $mounted := dict }}
{{- range $volume, $source := include "ringback.secretFiles" (list $.Values $service) | fromYaml }}
{{- if $source.secret }}{{ $_ := set $mounted $volume $source }}{{ end }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "ringback.metadata" (list $ $service) | nindent 2 }}
spec:
  {{- if eq ($values.autoscaler | default "none") "none" }}
  replicas: {{ $values.replicas }}
  {{- end }}
  {{- if $servesGRPC }}
  minReadySeconds: 30 # The old pod stays until cached DNS answers, which lack the new pod, have expired.
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      annotations: {{- merge (dict "checksum/settings" $checksum) $.Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- include "ringback.pod" $ | nindent 6 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ringback
              {{- include "ringback.instance" $ | nindent 14 }}
          matchLabelKeys: [app.kubernetes.io/component]
      containers:
        - name: ringback
          image: "{{ $.Values.image.repository }}:{{ include "ringback.imageTag" $ }}"
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args:
            - {{ $service }}
            {{- if $servesGRPC }}
            - --grpc-addr=0.0.0.0:{{ $port }}
            {{- else if eq $service "gateway" }}
            - --http-addr=0.0.0.0:{{ $port }}
            - --ingest-addr=dns:///{{ $name }}-ingest:{{ $ports.ingest }}
            - --query-addr=dns:///{{ $name }}-query:{{ $ports.query }}
            {{- end }}
          envFrom:
            - configMapRef: {name: {{ $name }}}
          env:
            {{- if $servesGRPC }}
            {{- $adminKey := list "RINGBACK_ADMIN_KEY" (include "ringback.secret" $) "admin-key" }}
            {{- include "ringback.secretVariable" $adminKey | nindent 12 }}
            {{- end }}
            {{- range $volume, $source := $mounted }}
            {{- range $flag, $file := $source.files }}
            - {name: RINGBACK_{{ $flag }}, value: /etc/ringback/{{ $volume }}/{{ $file }}}
            {{- end }}
            {{- end }}
            {{- if $.Values.profiles }}
            - {name: RINGBACK_CONFIG, value: /etc/ringback/profiles/ringback.yaml}
            {{- end }}
            {{- if ne $service "gateway" }}
            {{- include "ringback.storeEnv" $ | nindent 12 }}
            {{- range $.Values.extraEnv }}
            - {{ toJson . }}
            {{- end }}
            {{- end }}
          ports:
            - {name: ops, containerPort: 7419}
            {{- if $port }}
            - {name: {{ ternary "grpc" "http" $servesGRPC }}, containerPort: {{ $port }}}
          lifecycle:
            preStop: {sleep: {seconds: 5}} # Gives callers time to learn that the pod is stopping.
            {{- end }}
          {{- include "ringback.probes" $ | nindent 10 }}
          {{- include "ringback.containerSecurity" $ | nindent 10 }}
          resources: {{ toJson $values.resources }}
          volumeMounts:
            {{- range $volume, $_ := $mounted }}
            - {name: {{ $volume }}, mountPath: /etc/ringback/{{ $volume }}, readOnly: true}
            {{- end }}
            {{- if $.Values.profiles }}
            - {name: profiles, mountPath: /etc/ringback/profiles, readOnly: true}
            {{- end }}
            {{- range $.Values.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        {{- range $volume, $source := $mounted }}
        - name: {{ $volume }}
          secret:
            secretName: {{ quote $source.secret }}
            items: # Only these, so that a Secret with roots does not also hand out its private key.
              {{- range $source.files }}
              - {key: {{ . }}, path: {{ . }}}
              {{- end }}
        {{- end }}
        {{- if $.Values.profiles }}
        - name: profiles
          configMap: {name: {{ $name }}-profiles}
        {{- end }}
        {{- range $.Values.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "ringback.metadata" (list $ $service) | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- $selector | nindent 6 }}
{{- end }}

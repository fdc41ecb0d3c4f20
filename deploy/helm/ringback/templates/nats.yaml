{{- define "ringback.natsConfig" -}}
server_name: $POD_NAME
listen: "0.0.0.0:4222"

accounts {
  ringback {
    users: [{user: ringback, password: $NATS_PASSWORD}]
    # Ringback reads this limit, and starts to reject events while there is still room for their retries.
    jetstream { max_file: $NATS_TOTAL_STORE }
  }
}

jetstream {
  store_dir: "/data"
  max_file_store: $NATS_SERVER_STORE
  # Without this, the server syncs every two minutes, and a power cut can lose accepted events.
  sync_interval: always
}
{{- if gt (int .Values.nats.replicas) 1 }}

cluster {
  name: ringback
  listen: "0.0.0.0:6222"
  authorization { user: route, password: $NATS_PASSWORD }
  routes: $NATS_ROUTES
  # Do not advertise pod addresses, which go stale. Clients connect by the pods' DNS names.
  no_advertise: true
}
{{- end }}
{{- end }}

{{- if .Values.nats.bundled }}
{{- $nats := .Values.nats }}
{{- $name := print (include "ringback.name" .) "-nats" }}
{{- $selector := include "ringback.selector" (list . "nats") }}
{{- $config := include "ringback.natsConfig" . }}
{{- $routes := list }}
{{- range until (int $nats.replicas) }}
{{- $routes = append $routes (printf `"nats://route:$(NATS_PASSWORD)@%s-%d.%s:6222"` $name . $name) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "ringback.metadata" (list . "nats") | nindent 2 }}
data:
  nats.conf: | {{- $config | nindent 4 }}
---
# `ringback nats` runs the embedded nats-server, in the version that Ringback is tested with.
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "ringback.metadata" (list . "nats") | nindent 2 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ $nats.replicas }}
  podManagementPolicy: Parallel # No pod is ready until a majority has formed a cluster.
  minReadySeconds: 30 # Lets a pod's streams catch up before a rolling update restarts the next pod.
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      annotations: {{- merge (dict "checksum/config" (sha256sum $config)) .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- include "ringback.pod" . | nindent 6 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $selector | nindent 14 }}
      containers:
        - name: nats
          {{- $tag := include "ringback.text" $nats.imageTag | default (include "ringback.imageTag" .) }}
          image: "{{ .Values.image.repository }}:{{ $tag }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [nats, --nats-config=/etc/nats/nats.conf, --data-dir=/data, "--ops-addr=0.0.0.0:7419", --log-format=json]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            {{- $password := list "NATS_PASSWORD" (include "ringback.secret" .) "nats-password" }}
            {{- include "ringback.secretVariable" $password | nindent 12 }}
            - {name: NATS_ROUTES, value: {{ printf "[%s]" (join ", " $routes) | quote }}}
            - {name: NATS_SERVER_STORE, value: {{ int $nats.maxFileStoreGB }}GB}
            - {name: NATS_TOTAL_STORE, value: {{ mul $nats.maxFileStoreGB $nats.replicas }}GB}
            - {name: GOMEMLIMIT, value: {{ quote $nats.goMemLimit }}}
          ports:
            - {name: client, containerPort: 4222}
            - {name: route, containerPort: 6222}
            - {name: ops, containerPort: 7419}
          startupProbe: # A large store takes a while to open.
            httpGet: {path: /healthz, port: ops}
            failureThreshold: 90
          {{- include "ringback.probes" . | nindent 10 }}
          {{- include "ringback.containerSecurity" . | nindent 10 }}
          resources: {{ toJson $nats.resources }}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
  {{- include "ringback.claim" $nats | nindent 2 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "ringback.metadata" (list . "nats") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # The servers must find each other to become ready.
  selector: {{- $selector | nindent 4 }}
  ports:
    - {name: client, port: 4222, targetPort: client}
    - {name: route, port: 6222, targetPort: route}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "ringback.metadata" (list . "nats") | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- $selector | nindent 6 }}
{{- end }}

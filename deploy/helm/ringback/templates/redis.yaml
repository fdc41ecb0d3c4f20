{{- if .Values.redis.bundled }}
{{- $redis := .Values.redis }}
{{- $selector := include "ringback.selector" (list . "redis") }}
# One Redis server is enough: delivery continues without it, and audit rebuilds any lost history. The snapshot only
# shortens that rebuild.
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "ringback.metadata" (list . "redis") | nindent 2 }}
spec:
  serviceName: {{ include "ringback.name" . }}-redis
  replicas: 1
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "ringback.pod" . | nindent 6 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: {{ quote $redis.image }}
          command: [redis-server]
          args: [
            --bind, 0.0.0.0, --port, "6379", --requirepass, $(REDIS_PASSWORD), --dir, /data, --save, "900", "1",
            # Eviction would remove part of the history without any error.
            --maxmemory, {{ quote $redis.maxMemory }}, --maxmemory-policy, noeviction,
          ]
          env:
            {{- $password := list "REDIS_PASSWORD" (include "ringback.secret" .) "redis-password" }}
            {{- include "ringback.secretVariable" $password | nindent 12 }}
          ports:
            - {name: redis, containerPort: 6379}
          livenessProbe:
            tcpSocket: {port: redis}
          readinessProbe:
            tcpSocket: {port: redis}
          {{- include "ringback.containerSecurity" . | nindent 10 }}
          resources: {{ toJson $redis.resources }}
          volumeMounts:
            - {name: data, mountPath: /data}
  {{- include "ringback.claim" $redis | nindent 2 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "ringback.metadata" (list . "redis") | nindent 2 }}
spec:
  clusterIP: None
  selector: {{- $selector | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
{{- end }}

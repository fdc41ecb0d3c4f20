apiVersion: v1
kind: Service
metadata: {{- include "ringback.metadata" (list . "ingest") | nindent 2 }}
spec:
  clusterIP: None # Callers get every pod's address, and balance their calls across them.
  selector: {{- include "ringback.selector" (list . "ingest") | nindent 4 }}
  ports:
    - {name: grpc, port: 7410, targetPort: grpc}
---
# For producers. Its address never changes, so a gRPC client needs no settings to follow a rollout.
apiVersion: v1
kind: Service
metadata: {{- include "ringback.metadata" (list . "ingest-clusterip") | nindent 2 }}
spec:
  selector: {{- include "ringback.selector" (list . "ingest") | nindent 4 }}
  ports:
    - {name: grpc, port: 7410, targetPort: grpc}
---
apiVersion: v1
kind: Service
metadata: {{- include "ringback.metadata" (list . "query") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # Without the history no pod is ready, but each still serves retrieve URLs and status.
  selector: {{- include "ringback.selector" (list . "query") | nindent 4 }}
  ports:
    - {name: grpc, port: 7412, targetPort: grpc}
---
apiVersion: v1
kind: Service
metadata: {{- include "ringback.metadata" (list . "gateway") | nindent 2 }}
  {{- with .Values.gateway.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .Values.gateway.service.type }}
  selector: {{- include "ringback.selector" (list . "gateway") | nindent 4 }}
  ports:
    - name: http
      port: 7411
      targetPort: http
      {{- if .Values.gateway.tlsSecret }}
      appProtocol: https
      {{- end }}

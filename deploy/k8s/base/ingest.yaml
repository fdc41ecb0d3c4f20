apiVersion: apps/v1
kind: Deployment
metadata:
  name: ingest
spec:
  replicas: 2
  minReadySeconds: 30 # The old pod stays until cached DNS answers, which lack the new pod, have expired.
  selector:
    matchLabels: {app.kubernetes.io/component: ingest}
  template:
    metadata:
      labels: {app.kubernetes.io/component: ingest}
    spec:
      containers:
        - name: ringback
          args: [ingest, "--grpc-addr=0.0.0.0:7410"]
          env:
            - name: RINGBACK_ADMIN_KEY
              valueFrom: {secretKeyRef: {name: ringback, key: admin-key}}
          ports:
            - {name: grpc, containerPort: 7410}
          lifecycle:
            preStop: {sleep: {seconds: 5}} # Gives callers time to learn that the pod is stopping.
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: ingest
spec:
  clusterIP: None # Callers get every pod's address, and balance their calls across them.
  selector: {app.kubernetes.io/component: ingest}
  ports:
    - {name: grpc, port: 7410, targetPort: grpc}
---
# For producers. Its address never changes, so a gRPC client needs no settings to follow a rollout.
apiVersion: v1
kind: Service
metadata:
  name: ingest-clusterip
spec:
  selector: {app.kubernetes.io/component: ingest}
  ports:
    - {name: grpc, port: 7410, targetPort: grpc}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ingest
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/component: ingest}

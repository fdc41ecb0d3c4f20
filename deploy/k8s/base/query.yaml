apiVersion: apps/v1
kind: Deployment
metadata:
  name: query
spec:
  replicas: 2
  minReadySeconds: 30 # The old pod stays until cached DNS answers, which lack the new pod, have expired.
  selector:
    matchLabels: {app.kubernetes.io/component: query}
  template:
    metadata:
      labels: {app.kubernetes.io/component: query}
    spec:
      containers:
        - name: ringback
          args: [query, "--grpc-addr=0.0.0.0:7412"]
          env:
            - name: RINGBACK_ADMIN_KEY
              valueFrom: {secretKeyRef: {name: ringback, key: admin-key}}
          ports:
            - {name: grpc, containerPort: 7412}
          lifecycle:
            preStop: {sleep: {seconds: 5}} # Gives callers time to learn that the pod is stopping.
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: query
spec:
  clusterIP: None # Callers get every pod's address, and balance their calls across them.
  publishNotReadyAddresses: true # Without Redis no pod is ready, but each still serves retrieve URLs and status.
  selector: {app.kubernetes.io/component: query}
  ports:
    - {name: grpc, port: 7412, targetPort: grpc}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: query
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/component: query}

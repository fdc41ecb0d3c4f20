apiVersion: apps/v1
kind: Deployment
metadata:
  name: audit
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/component: audit}
  template:
    metadata:
      labels: {app.kubernetes.io/component: audit}
    spec:
      containers:
        - name: ringback
          args: [audit]
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: audit
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/component: audit}

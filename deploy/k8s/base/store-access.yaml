# Applies to every service except the gateway, which needs no secrets.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: store-access
spec:
  template:
    spec:
      containers:
        - name: ringback
          env:
            - name: RINGBACK_MASTER_KEY
              valueFrom: {secretKeyRef: {name: ringback, key: master-key}}
            - name: RINGBACK_NATS_URL
              valueFrom: {secretKeyRef: {name: ringback, key: nats-url}}
            - name: RINGBACK_REDIS_URL
              valueFrom: {secretKeyRef: {name: ringback, key: redis-url}}

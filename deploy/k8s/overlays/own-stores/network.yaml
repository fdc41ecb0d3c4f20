# Allows the default ports of NATS, Redis and Sentinel at any address. Restrict this to your servers' addresses.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: to-stores
spec:
  podSelector:
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [ingest, dispatcher, audit, query]}
  policyTypes: [Egress]
  egress:
    - ports: [{port: 4222}, {port: 6379}, {port: 26379}]

# All traffic is denied unless a policy allows it. The policies for NATS and Redis are in ../stores and in the own-
# stores overlay.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: every-service
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ringback}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports: [{port: 7419}]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
---
# Every call needs a key, so these services are open to any pod, including producers and your Ingress.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: callers
spec:
  podSelector:
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [ingest, query, gateway]}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7410}, {port: 7411}, {port: 7412}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gateway
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/component: gateway}
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchExpressions:
              - {key: app.kubernetes.io/component, operator: In, values: [ingest, query]}
      ports: [{port: 7410}, {port: 7412}]
---
# A second layer of defence after the address guard. Each range in --allow-net also needs a rule here.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: receivers
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/component: dispatcher}
  policyTypes: [Egress]
  egress:
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
        - ipBlock:
            cidr: 2000::/3

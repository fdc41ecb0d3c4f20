# Scales the dispatchers by the number of ready messages instead of by CPU. It needs KEDA, and a Prometheus that scrapes
# the dispatchers.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - scaler.yaml
patches:
  - target: {kind: HorizontalPodAutoscaler, name: dispatcher}
    patch: |
      $patch: delete
      apiVersion: autoscaling/v2
      kind: HorizontalPodAutoscaler
      metadata:
        name: dispatcher

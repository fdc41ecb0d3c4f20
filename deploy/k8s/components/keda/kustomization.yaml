# Scales the dispatchers on the work that is ready, not on CPU. It needs KEDA, and a Prometheus that scrapes them.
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

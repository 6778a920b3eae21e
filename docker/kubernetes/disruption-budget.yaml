apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tpgate
spec:
  maxUnavailable: 1
  # A gateway whose backend is down must not hold up the draining of its node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: tpgate}

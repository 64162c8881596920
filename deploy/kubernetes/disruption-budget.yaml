apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: beamscore
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: beamscore }

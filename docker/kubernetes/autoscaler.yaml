# Scales the workers on the coordinator's dagrun_slots_wanted. It needs an adapter that offers
# that metric as an external one. docs/how-to/scaling.md has the rule, and how to scale to zero.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: dagrun-worker
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: dagrun-worker}
  minReplicas: 1
  maxReplicas: 20
  metrics:
    - type: External
      external:
        metric:
          name: dagrun_slots_wanted
          selector:
            matchLabels: {queue: default}
        target: {type: AverageValue, averageValue: "2"} # a worker's --slots
  behavior:
    scaleDown: {stabilizationWindowSeconds: 300}

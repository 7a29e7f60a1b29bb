# kubectl create secret generic dagrun --from-literal=DAGRUN_REDIS_URL=rediss://...
# kubectl apply -k docker/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [coordinator.yaml, worker.yaml, autoscaler.yaml]
images:
  - name: dagrun
    newName: registry.example.com/dagrun # where you have pushed the image
    newTag: 1.0.0

# kubectl apply -k docker/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, disruption-budget.yaml]
labels:
  - pairs: {app.kubernetes.io/name: tpgate}
    includeSelectors: true
images:
  - name: tpgate
    newName: registry.example.com/tpgate
    newTag: 0.1.0
# The name gets a hash of the file, so that a change to it rolls the pods.
configMapGenerator:
  - name: tpgate
    files: [tpgate.toml]

apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespaces.yaml, master.yaml, relay.yaml]
images:
  # Where you pushed the image that deploy/Dockerfile builds.
  - name: registry.example/wavry
    newName: registry.example/wavry
    newTag: 0.1.0

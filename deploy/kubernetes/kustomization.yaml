apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: csacodes
resources:
  - namespace.yaml
  - issuer.yaml
  - network.yaml
  - source.yaml
  - user.yaml
  - worker.yaml
images:
  - name: csacodes
    newName: registry.example/csacodes
    newTag: latest

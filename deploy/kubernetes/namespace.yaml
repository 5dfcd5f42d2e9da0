apiVersion: v1
kind: Namespace
metadata:
  name: csacodes
  labels:
    pod-security.kubernetes.io/enforce: restricted

# cert-manager signs the workers' keys with the CA of `csacodes certs`. No pod mounts that secret.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: authority
spec:
  ca:
    secretName: authority

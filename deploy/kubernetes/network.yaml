# Only what the policies below allow. A worker can open no connection, not even to another.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: deny
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
---
# A client that is its own source uploads straight to the workers.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: worker
spec:
  podSelector: {matchLabels: {app.kubernetes.io/component: worker}}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {matchLabels: {app.kubernetes.io/component: user}}
        - podSelector: {matchLabels: {app.kubernetes.io/component: source}}
        - namespaceSelector: {matchLabels: {csacodes/clients: "true"}}
      ports: [{port: 7710}]
---
# The user and source services hear from clients, and reach only the workers and DNS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: services
spec:
  podSelector:
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [user, source]}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {matchLabels: {csacodes/clients: "true"}}
      ports: [{port: 7700}, {port: 7701}]
  egress:
    - to:
        - podSelector: {matchLabels: {app.kubernetes.io/component: worker}}
      ports: [{port: 7710}]
    - to:
        - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kube-system}}
      ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
---
# The user service looks up the workers' name, and no other service looks up any. NodeLocal DNSCache
# answers from the node's own network, which no namespace selector matches, at an address that
# differs from cluster to cluster. So this rule names no destination.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: user-dns
spec:
  podSelector: {matchLabels: {app.kubernetes.io/component: user}}
  policyTypes: [Egress]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
---
# Prometheus reads the metrics of every service, and reaches no other port.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: metrics
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector: {matchLabels: {csacodes/metrics: "true"}}
      ports: [{port: 9700}]

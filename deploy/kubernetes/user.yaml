apiVersion: v1
kind: Service
metadata:
  name: user
spec:
  selector: {app.kubernetes.io/component: user}
  ports:
    - {name: grpc, port: 7700}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: user
spec:
  # A job is created and run by two calls, which must reach the same pod.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/component: user}
  template:
    metadata:
      labels: {app.kubernetes.io/component: user}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: user
          image: csacodes
          args:
            - user
            - "--listen=[::]:7700"  # IPv4 and IPv6, whichever the pod has.
            - --health-port=7709
            - --metrics-port=9700
            - --tls=/tls
            - --memory=2GiB
            - --workers=worker:7710
          ports:
            - {name: grpc, containerPort: 7700}
            - {name: metrics, containerPort: 9700}
          startupProbe: {grpc: {port: 7709}, periodSeconds: 2, failureThreshold: 60}
          readinessProbe: {grpc: {port: 7709}, periodSeconds: 5, timeoutSeconds: 5}
          livenessProbe: {grpc: {port: 7709}, periodSeconds: 20, timeoutSeconds: 10}
          resources:
            requests: {cpu: "1", memory: 3Gi}
            limits: {cpu: "2", memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 64Mi}
        - name: tls
          secret: {secretName: user-tls, defaultMode: 288}  # 0440

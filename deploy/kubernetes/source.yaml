apiVersion: v1
kind: Service
metadata:
  name: source
spec:
  selector: {app.kubernetes.io/component: source}
  ports:
    - {name: grpc, port: 7701}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: source-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: source
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/component: source}
  template:
    metadata:
      labels: {app.kubernetes.io/component: source}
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
        - name: source
          image: csacodes
          args:
            - source
            - "--listen=[::]:7701"  # IPv4 and IPv6, whichever the pod has.
            - --health-port=7709
            - --metrics-port=9700
            - --tls=/tls
            - --memory=2GiB
            - --data=/data
            - --max-input=8GiB
          ports:
            - {name: grpc, containerPort: 7701}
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
            - {name: data, mountPath: /data, readOnly: true}
      volumes:
        - name: tmp
          # 20Gi for large arrays from clients, and four times source-data for the copies of files.
          # An emptyDir would reserve nothing, and a pod that filled it would be evicted.
          ephemeral:
            volumeClaimTemplate:
              spec:
                accessModes: [ReadWriteOnce]
                resources:
                  requests: {storage: 60Gi}
        - name: tls
          secret: {secretName: source-tls, defaultMode: 288}  # 0440
        - name: data
          persistentVolumeClaim: {claimName: source-data}

# Headless: the name has one address for each worker.
apiVersion: v1
kind: Service
metadata:
  name: worker
spec:
  clusterIP: None
  # A worker that is down must stay on the user service's list, to count in its quorums.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/component: worker}
  ports:
    - {name: grpc, port: 7710}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/component: worker}
---
# A StatefulSet, so that a worker keeps its name, its record and its volume over a restart.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: worker
spec:
  replicas: 9
  serviceName: worker
  podManagementPolicy: Parallel
  # Time for the user service to find a restarted worker before the next one stops. Before 1.34,
  # Kubernetes ignores this under Parallel, so the readiness probe waits as well.
  minReadySeconds: 30
  selector:
    matchLabels: {app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/component: worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start would make the shares readable by the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels: {app.kubernetes.io/component: worker}
      containers:
        - name: worker
          image: csacodes
          args:
            - worker
            - "--listen=[::]:7710"  # IPv4 and IPv6, whichever the pod has.
            - --health-port=7709
            - --metrics-port=9700
            - --tls=/tls
            - --memory=2GiB
            - --store=/store/shares
            - --domain=$(NODE_NAME)
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          ports:
            - {name: grpc, containerPort: 7710}
            - {name: metrics, containerPort: 9700}
          startupProbe: {grpc: {port: 7709}, periodSeconds: 2, failureThreshold: 60}
          readinessProbe:
            {grpc: {port: 7709}, initialDelaySeconds: 30, periodSeconds: 5, timeoutSeconds: 5}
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
            - {name: store, mountPath: /store}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 64Mi}
        # Each pod's key is made on its node. One Secret for all would give every node every key.
        - name: tls
          csi:
            driver: csi.cert-manager.io
            readOnly: true
            volumeAttributes:
              csi.cert-manager.io/issuer-name: authority
              csi.cert-manager.io/common-name: ${POD_NAME}
              csi.cert-manager.io/dns-names: ${POD_NAME}.worker.csacodes,worker.csacodes
              csi.cert-manager.io/key-usages: digital signature,server auth,client auth
              csi.cert-manager.io/duration: 8760h
              csi.cert-manager.io/fs-group: "10001"
  # One claim for each pod. It stays when the pod is deleted or the set is scaled down.
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}

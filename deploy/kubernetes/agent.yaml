# An agent on every node, under the node's name. Edit the settings and the image, and create the
# Secret `agent` with IMAFLOW_KAFKA_PASSWORD. The nodes need the kernel option and the policy of deploy/ima.
# A node's key: kubectl -n imaflow-agent exec POD -- /usr/bin/imaflow-agent key >NODE.pem
apiVersion: v1
kind: Namespace
metadata:
  name: imaflow-agent
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata: {name: agent, namespace: imaflow-agent}
data:
  IMAFLOW_BROKERS: kafka.example:9093
  IMAFLOW_KAFKA_TLS: "true"
  IMAFLOW_KAFKA_SASL: scram-sha-512
  IMAFLOW_KAFKA_USER: imaflow-agent
  IMAFLOW_LOG: /securityfs/ima/binary_runtime_measurements
  IMAFLOW_LOG_FORMAT: json
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: agent, namespace: imaflow-agent}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: imaflow-agent}
  updateStrategy:
    rollingUpdate: {maxUnavailable: 10%}
  template:
    metadata:
      labels: {app.kubernetes.io/name: imaflow-agent}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      nodeSelector: {kubernetes.io/os: linux}
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: imaflow:dev
          command: [/usr/bin/imaflow-agent, run]
          envFrom:
            - configMapRef: {name: agent}
            - secretRef: {name: agent}
          env:
            - name: IMAFLOW_HOST
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 128Mi}
          securityContext:
            # Without a device plugin, only a privileged container can open /dev/tpmrm0.
            privileged: true
            runAsUser: 0
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: securityfs, mountPath: /securityfs, readOnly: true}
            - {name: state, mountPath: /var/lib/imaflow-agent}
            - {name: live, mountPath: /run/imaflow-live, readOnly: true}
        # Live status is optional: remove this container to do without.
        - name: live
          image: imaflow:dev
          command: [/usr/bin/imaflow-agent, live]
          envFrom:
            - configMapRef: {name: agent}
          resources:
            requests: {cpu: 5m, memory: 16Mi}
            limits: {memory: 128Mi}
          securityContext: {privileged: true, runAsUser: 0, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: securityfs, mountPath: /securityfs, readOnly: true}
            - {name: live, mountPath: /run/imaflow-live}
      volumes:
        - name: live
          emptyDir: {medium: Memory}
        - name: securityfs
          hostPath: {path: /sys/kernel/security, type: Directory}
        - name: state
          hostPath: {path: /var/lib/imaflow-agent, type: DirectoryOrCreate}

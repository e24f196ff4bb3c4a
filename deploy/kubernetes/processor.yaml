# The processors. Edit the settings and the image, and create:
#   the Secret `processor`, with IMAFLOW_KAFKA_PASSWORD and IMAFLOW_CLICKHOUSE_PASSWORD
#   the ConfigMap `keys`, with a HOST.pem for each host. Past 1 MiB, mount a shared volume instead.
apiVersion: v1
kind: Namespace
metadata:
  name: imaflow
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
apiVersion: v1
kind: ConfigMap
metadata: {name: processor, namespace: imaflow}
data:
  IMAFLOW_BROKERS: kafka.example:9093
  IMAFLOW_KAFKA_TLS: "true"
  IMAFLOW_KAFKA_SASL: scram-sha-512
  IMAFLOW_KAFKA_USER: imaflow-processor
  IMAFLOW_CLICKHOUSE: clickhouse://processor@clickhouse.example:9440/imaflow?secure=true
  IMAFLOW_KEYS: /keys
  IMAFLOW_LISTEN: ":9464"
  IMAFLOW_LOG_FORMAT: json
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: processor, namespace: imaflow}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: imaflow}
  template:
    metadata:
      labels: {app.kubernetes.io/name: imaflow}
    spec:
      automountServiceAccountToken: false
      # A Service named imaflow would add variables with the flags' prefix.
      enableServiceLinks: false
      # Longer than --drain-timeout.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: imaflow}
      containers:
        - name: processor
          image: imaflow:dev
          args: [run]
          envFrom:
            - configMapRef: {name: processor}
            - secretRef: {name: processor}
          ports:
            - {name: metrics, containerPort: 9464}
          # Nothing listens until the schema is migrated.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: keys, mountPath: /keys, readOnly: true}
      volumes:
        - name: keys
          configMap: {name: keys}
---
# Headless, and with the pods that are not ready, so that Prometheus can find every processor by DNS.
apiVersion: v1
kind: Service
metadata: {name: processor, namespace: imaflow}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: imaflow}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: processor, namespace: imaflow}
spec:
  maxUnavailable: 1
  # An outage of Kafka or ClickHouse makes every pod unready.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: imaflow}

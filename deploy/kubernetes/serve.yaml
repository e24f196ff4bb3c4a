# The API and the console, in the namespace that processor.yaml makes. Edit the settings and the image, and create:
#   the Secret `serve`, with IMAFLOW_CLICKHOUSE_PASSWORD
#   the Secret `serve-keys`, with the files `tokens` and `signing-key.pem`
#   the TLS Secret `serve-tls`, for the name serve.imaflow.svc
# Changes to the last two need no restart.
apiVersion: v1
kind: ConfigMap
metadata: {name: serve, namespace: imaflow}
data:
  IMAFLOW_CLICKHOUSE: clickhouse://serve@clickhouse.example:9440/imaflow?secure=true
  IMAFLOW_LISTEN: ":8443"
  IMAFLOW_TLS_CERT: /tls/tls.crt
  IMAFLOW_TLS_KEY: /tls/tls.key
  IMAFLOW_TOKEN_FILE: /keys/tokens
  IMAFLOW_SIGNING_KEY: /keys/signing-key.pem
  IMAFLOW_LOG_FORMAT: json
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: serve, namespace: imaflow}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: imaflow-serve}
  template:
    metadata:
      labels: {app.kubernetes.io/name: imaflow-serve}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        # The image's user reads the secrets through this group.
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: imaflow-serve}
      containers:
        - name: serve
          image: imaflow:dev
          args: [serve]
          envFrom:
            - configMapRef: {name: serve}
            - secretRef: {name: serve}
          ports:
            - {name: https, containerPort: 8443}
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
          # Requests still arrive for a moment after a pod is told to stop.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {cpu: "1", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: keys, mountPath: /keys, readOnly: true}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: keys
          secret: {secretName: serve-keys, defaultMode: 0440}
        - name: tls
          secret: {secretName: serve-tls, defaultMode: 0440}
---
apiVersion: v1
kind: Service
metadata: {name: serve, namespace: imaflow}
spec:
  selector: {app.kubernetes.io/name: imaflow-serve}
  ports:
    - {name: https, port: 443, targetPort: https}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: serve, namespace: imaflow}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: imaflow-serve}

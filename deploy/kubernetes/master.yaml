# Needs the Secret wavry-master, with master.toml, database.password and storage.key.
# The keys and the certificate are in the database, so every replica has the same pin.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: wavry-master
  namespace: wavry
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: wavry-master}
  template:
    metadata:
      labels: {app.kubernetes.io/name: wavry-master}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9743"
    spec:
      automountServiceAccountToken: false
      # They would set WAVRY_MASTER_* variables.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: wavry-master}
      containers:
        - name: master
          image: registry.example/wavry:0.1.0
          command: [wavry-master]
          env:
            - {name: WAVRY_CONFIG, value: /etc/wavry/master.toml}
            - {name: WAVRY_DATABASE_PASSWORD_FILE, value: /etc/wavry/database.password}
            - {name: WAVRY_STORAGE_KEY_FILE, value: /etc/wavry/storage.key}
            - {name: WAVRY_LISTEN, value: "0.0.0.0:7443"}
            - {name: WAVRY_METRICS_LISTEN, value: "0.0.0.0:9743"}
          ports:
            - {name: api, containerPort: 7443}
            - {name: metrics, containerPort: 9743}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          # This one does not ask the database, which a restart would not bring back.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Time for the load balancer to stop sending connections here.
            preStop:
              exec:
                command: [sleep, "5"]
          resources:
            requests: {cpu: 250m, memory: 384Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/wavry, readOnly: true}
            - {name: data, mountPath: /var/lib/wavry}
      volumes:
        - name: settings
          # Mode 0440.
          secret: {secretName: wavry-master, defaultMode: 288}
        - name: data
          emptyDir: {medium: Memory, sizeLimit: 256Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: wavry-master
  namespace: wavry
spec:
  type: LoadBalancer
  # Keeps callers' addresses, which rate limits and lockout go by.
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: wavry-master}
  ports:
    - {name: api, port: 7443, targetPort: api}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: wavry-master
  namespace: wavry
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: wavry-master}

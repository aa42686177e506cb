# A relay on each node labelled wavry-relay=true. Needs the Secret wavry-relay, with NODE.toml and
# NODE.token for each such node.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: wavry-relay
  namespace: wavry-relays
spec:
  # One at a time, so that a draining relay's sessions have others to move to.
  updateStrategy:
    rollingUpdate: {maxUnavailable: 1}
  minReadySeconds: 10
  selector:
    matchLabels: {app.kubernetes.io/name: wavry-relay}
  template:
    metadata:
      labels: {app.kubernetes.io/name: wavry-relay}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9744"
    spec:
      nodeSelector: {wavry-relay: "true"}
      # No translation stands between a peer and the relay.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      # SIGTERM starts the drain, and this is longer than drain_secs.
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # The kubelet makes the node's folder as root.
        - name: own-folder
          image: registry.example/wavry:0.1.0
          command: [chown, "10001:10001", /var/lib/wavry]
          workingDir: /
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 32Mi}
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/wavry}
      containers:
        - name: relay
          image: registry.example/wavry:0.1.0
          command: [wavry-relay]
          env:
            - name: NODE
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: NODE_IP
              valueFrom:
                fieldRef: {fieldPath: status.hostIP}
            - {name: WAVRY_CONFIG, value: /etc/wavry/$(NODE).toml}
            - {name: WAVRY_ENROLL_TOKEN_FILE, value: /etc/wavry/$(NODE).token}
            # Where a node's own address is IPv6, put it in brackets.
            - {name: WAVRY_METRICS_LISTEN, value: "$(NODE_IP):9744"}
          ports:
            - {name: relay, containerPort: 7444, protocol: UDP}
            - {name: metrics, containerPort: 9744}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
          resources:
            # No limit on CPU: being throttled would stall every stream.
            requests: {cpu: 500m, memory: 128Mi}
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
          secret: {secretName: wavry-relay, defaultMode: 288}
        # The relay's identity must outlast its pod, since a token enrols only one.
        - name: data
          hostPath: {path: /var/lib/wavry-relay, type: DirectoryOrCreate}

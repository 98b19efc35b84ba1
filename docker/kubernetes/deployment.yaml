# An application with Staleway as a native sidecar, which needs Kubernetes 1.29 or later.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: example
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: example
  template:
    metadata:
      labels:
        app.kubernetes.io/name: example
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9180"
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: staleway
          image: staleway
          # This makes it a sidecar: it is ready before the application starts, and stops after it.
          restartPolicy: Always
          args: [--config, /etc/staleway/staleway.toml, --log-format, json]
          ports:
            - name: staleway-admin
              containerPort: 9180
          # The kubelet calls the pod's address, so the probes go to the admin listener.
          startupProbe:
            httpGet: { path: /readyz, port: 9180 }
            periodSeconds: 1
            # Warming may take as long as the upstream's timeout.
            failureThreshold: 90
          readinessProbe:
            httpGet: { path: /readyz, port: 9180 }
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: 9180 }
            timeoutSeconds: 3
          # The limits give one worker, and a cache of 128 MiB.
          resources:
            requests: { cpu: 50m, memory: 256Mi }
            limits: { cpu: "1", memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: config, mountPath: /etc/staleway, readOnly: true }
            - { name: github, mountPath: /etc/secrets/github, readOnly: true }
            - { name: cache, mountPath: /var/cache/staleway }
      containers:
        # Yours goes here. It calls http://127.0.0.1:8080 in place of https://api.github.com, and holds no token.
        - name: application
          image: docker.io/curlimages/curl:8.15.0
          command: [sh, -c]
          args:
            - |
              trap exit TERM
              while true; do
                curl -sS -o /dev/null -w '%{http_code} %header{cache-status}\n' http://127.0.0.1:8080/repos/rust-lang/rust
                sleep 10 & wait
              done
          resources:
            requests: { cpu: 10m, memory: 32Mi }
            limits: { cpu: 100m, memory: 32Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      volumes:
        - name: config
          configMap:
            name: staleway
        - name: github
          secret:
            secretName: github
        - name: cache
          emptyDir:
            sizeLimit: 2Gi

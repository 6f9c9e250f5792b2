# larder as a native sidecar (Kubernetes 1.29 or later): it starts before the application and stops after it.
# Set the two images and the back end, and create the secret:
#   kubectl create secret generic redis --from-literal=password=...
apiVersion: v1
kind: ConfigMap
metadata:
  name: larder
data:
  larder.toml: |
    backend = "redis://redis:6379"
    # Only this pod's containers can reach either address. The socket costs less for each request.
    listen = ["unix:///run/larder/larder.sock", "127.0.0.1:6380"]
    socket-access = "everyone"
    # Probes and Prometheus come to the pod's address. Key names are not shown there without a password.
    admin-listen = "0.0.0.0:9380"
    near-cache-size = "64mb"
    log-format = "json"

    # The defaults are Redis's, and would let one request pass the container's memory limit.
    max-argument-size = "32mb"
    max-pending-requests-size = "64mb"

    [[keys]]
    match = "profile:{user}"
    ttl = "5m"
    tags = ["user:{user}"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2
  selector:
    matchLabels:
      app: app
  template:
    metadata:
      labels:
        app: app
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9380"
    spec:
      initContainers:
        - name: larder
          image: larder:0.2.0 # built from the Dockerfile
          restartPolicy: Always
          env:
            - name: LARDER_CONFIG
              value: /etc/larder/larder.toml
            - name: LARDER_BACKEND_PASSWORD
              valueFrom:
                secretKeyRef:
                  name: redis
                  key: password
          ports:
            - name: larder-admin
              containerPort: 9380
          startupProbe:
            httpGet:
              path: /healthz
              port: 9380
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet:
              path: /healthz
              port: 9380
            timeoutSeconds: 3
          # No readinessProbe: /readyz fails while Redis is down, which would take every pod out of service at once.
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
            limits:
              cpu: "1" # also sets the number of threads
              memory: 384Mi
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
          volumeMounts:
            - name: larder
              mountPath: /etc/larder
              readOnly: true
            - name: larder-socket
              mountPath: /run/larder
      containers:
        - name: app
          image: your-application:1.0
          env:
            - name: REDIS_URL
              value: unix:///run/larder/larder.sock # or redis://127.0.0.1:6380
          volumeMounts:
            - name: larder-socket
              mountPath: /run/larder
      volumes:
        - name: larder-socket
          emptyDir: {}
        - name: larder
          configMap:
            name: larder

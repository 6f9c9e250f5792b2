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
          image: larder:0.1.0 # built from the Dockerfile
          restartPolicy: Always
          env:
            - name: LARDER_CONFIG
              value: /etc/larder/larder.toml
            # Only this pod's containers can connect.
            - name: LARDER_LISTEN
              value: 127.0.0.1:6380
            # Probes come to the pod's address. The status page there shows key names, so limit it with a NetworkPolicy.
            - name: LARDER_ADMIN_LISTEN
              value: 0.0.0.0:9380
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
          # This takes the whole pod out of service while Redis is down. Remove it if the application can run uncached.
          readinessProbe:
            httpGet:
              path: /readyz
              port: 9380
            periodSeconds: 5
            timeoutSeconds: 3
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
      containers:
        - name: app
          image: your-application:1.0
          env:
            - name: REDIS_URL
              value: redis://127.0.0.1:6380
      volumes:
        - name: larder
          configMap:
            name: larder

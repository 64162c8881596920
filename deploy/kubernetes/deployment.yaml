apiVersion: apps/v1
kind: Deployment
metadata:
  name: beamscore
spec: # The autoscaler owns the number of replicas.
  selector:
    matchLabels: { app: beamscore }
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    metadata:
      labels: { app: beamscore }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8000" }
    spec:
      # Otherwise the Service sets BEAMSCORE_PORT to tcp://…, which is not a port.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 310 # Longer than a request's deadline.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: beamscore }
      containers:
        - name: beamscore
          image: beamscore:cpu
          ports: [{ name: http, containerPort: 8000 }]
          env:
            - { name: BEAMSCORE_THREADS, value: "1" }
            - name: BEAMSCORE_API_KEY
              valueFrom:
                secretKeyRef: { name: beamscore, key: api-key, optional: true }
          resources: # No CPU limit: throttling would show in the p99.
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 3Gi }
          startupProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          lifecycle: # Keep serving until the endpoint has been withdrawn everywhere.
            preStop:
              exec: { command: [sleep, "5"] }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }

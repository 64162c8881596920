# In place of deploy/kubernetes, on a cluster that has KServe. Call /v2/models/NAME/infer.
apiVersion: serving.kserve.io/v1beta1
kind: InferenceService
metadata:
  name: beamscore
  annotations: # Knative's own autoscaler cannot follow CPU. Older KServe says RawDeployment.
    serving.kserve.io/deploymentMode: Standard
    serving.kserve.io/autoscalerClass: hpa
spec:
  predictor:
    minReplicas: 2
    maxReplicas: 16
    scaleMetric: cpu
    scaleTarget: 60
    timeout: 310 # Both are longer than a request's deadline.
    terminationGracePeriodSeconds: 310
    containers:
      - name: kserve-container
        image: beamscore:cpu
        ports: [{ containerPort: 8000, protocol: TCP }]
        env:
          - { name: PROTOCOL, value: v2 }
          - { name: BEAMSCORE_PORT, value: "8000" } # Overrides the one that a Service would set.
          - { name: BEAMSCORE_THREADS, value: "1" }
        resources:
          requests: { cpu: "1", memory: 512Mi }
          limits: { cpu: "2", memory: 3Gi }
        readinessProbe:
          httpGet: { path: /readyz, port: 8000 }
        lifecycle: # Keep serving until the endpoint has been withdrawn everywhere.
          preStop:
            exec: { command: [sleep, "5"] }
        securityContext:
          runAsNonRoot: true
          readOnlyRootFilesystem: true
          allowPrivilegeEscalation: false

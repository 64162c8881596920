apiVersion: v1
kind: Service
metadata:
  name: beamscore
spec:
  selector: { app: beamscore }
  ports: [{ name: http, port: 8000, targetPort: http }]

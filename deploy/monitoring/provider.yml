apiVersion: 1
providers:
  - name: beamscore
    type: file
    options: { path: /etc/grafana/dashboards }

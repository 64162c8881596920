global:
  scrape_interval: 5s

scrape_configs:
  - job_name: beamscore
    static_configs:
      - targets: ["beamscore:8000", "beamscore-gpu:8000"]

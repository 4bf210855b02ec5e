# For a Prometheus on the coordinator's host. The alerts rely on the two job names.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - cacd-alerts.yml

scrape_configs:
  - job_name: cacd-coordinator
    static_configs:
      # With standbys, list every coordinator.
      - targets:
          - 127.0.0.1:7480

  - job_name: cacd-peer
    static_configs:
      - targets:
          - alice.example.net:7481
          - bob.example.net:7481

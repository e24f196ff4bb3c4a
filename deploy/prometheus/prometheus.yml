# For deploy/docker. Elsewhere, keep the jobs' names: the rules and the dashboard select by them.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [rules.yml]
scrape_configs:
  - job_name: imaflow
    static_configs:
      - targets: ["processor:9464"]
  - job_name: imaflow-serve
    static_configs:
      - targets: ["serve:8080"]

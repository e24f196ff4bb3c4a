# For deploy/docker. Elsewhere, keep the job's name: the rules and the dashboard select by it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [rules.yml]
scrape_configs:
  - job_name: imaflow
    static_configs:
      - targets: ["processor:9464"]

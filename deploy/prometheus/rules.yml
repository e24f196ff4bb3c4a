groups:
  - name: imaflow-pipeline
    rules:
      - alert: ImaflowNoProcessor
        expr: absent(up{job="imaflow"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No processor is running."
          description: "Nothing is verified and no host is found silent. Messages wait in Kafka until its retention ends. Read the processors' logs."
      - alert: ImaflowProcessorDown
        expr: up{job="imaflow"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The processor {{ $labels.instance }} cannot be scraped."
          description: "The others take over its partitions. Read its log."
      - alert: ImaflowFailing
        expr: sum by (instance, action) (rate(imaflow_failures_total[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps failing to {{ $labels.action }}."
          description: "Kafka or ClickHouse is down or refuses it. Its log gives the error. It retries, and commits nothing that is not stored."
      - alert: ImaflowFallingBehind
        expr: sum(min_over_time(imaflow_lag_messages[5m])) > 30 * sum(rate(imaflow_messages_total[5m])) + 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The processors are over 30 s of work behind."
          description: "Verdicts are late. Look at the flush times, then add processors or partitions."
      - alert: ImaflowSlowFlush
        expr: histogram_quantile(0.9, sum by (le, step) (rate(imaflow_flush_seconds_bucket[5m]))) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The flush step {{ $labels.step }} often takes over 5 s."
          description: "Look at the load on ClickHouse for a store step, and on Kafka for the others."
      # The loss is usually found at a start, before the first scrape.
      - alert: ImaflowMessagesLost
        expr: |-
          changes(imaflow_lost_messages_total[30m]) > 0 and imaflow_lost_messages_total > 0
          or (imaflow_lost_messages_total > 0 unless imaflow_lost_messages_total offset 30m)
        labels: {severity: critical}
        annotations:
          summary: "Kafka deleted messages before they were read."
          description: "Running agents resend their current boot, but earlier boots are gone. Lengthen the retention of ima.logs."
      - alert: ImaflowMessagesRejected
        expr: sum(increase(imaflow_rejected_messages_total[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages were rejected."
          description: "Read the rejected-reason header in ima.rejected, and fix the producer."
      - alert: ImaflowPolicyInvalid
        expr: imaflow_policy_valid == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use its policy file."
          description: "The old policy is in force, and the next start will fail. Run imaflow policy check on the file."
      - alert: ImaflowInventoryInvalid
        expr: imaflow_inventory_valid == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use its inventory file."
          description: "The old inventory is in force, and the next start will fail. The processor's log names the line."
      - alert: ImaflowVerdictsNotPublished
        expr: imaflow_verdict_topic_usable == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} publishes no verdicts."
          description: "It lacks the topic ima.verdicts or a grant, as its log says. Add that, and restart it."
      - alert: ImaflowKeyUnusable
        expr: sum(increase(imaflow_key_errors_total[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "An enrolled key cannot be used."
          description: "Its host cannot be attested. The processors' logs name the file."
      - alert: ImaflowWorkerPanicked
        expr: increase(imaflow_panics_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A bug made a worker of {{ $labels.instance }} start again."
          description: "Report the stack trace in its log."
  - name: imaflow-fleet
    rules:
      # A series is born at its first anomaly, which increase() cannot see. The anomaly gives the severity.
      - alert: ImaflowSeriousAnomaly
        expr: |-
          sum by (kind, severity) (
            increase(imaflow_anomalies_total{severity=~"high|critical"}[15m]) > 0
            or (imaflow_anomalies_total{severity=~"high|critical"} unless imaflow_anomalies_total offset 15m)
          )
        annotations:
          summary: "Hosts raised {{ $labels.kind }}."
          description: "imaflow query recent-anomalies names them."
      - alert: ImaflowFleetNotAttested
        expr: sum(imaflow_hosts{status=~"unattested|broken|silent"}) / sum(imaflow_hosts) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of hosts are unattested, broken or silent."
          description: "imaflow query not-attested lists them."
      - alert: ImaflowHostsUntrusted
        expr: sum(imaflow_verdicts{verdict="untrusted"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "Untrusted hosts: {{ $value }}."
          description: "imaflow status lists them first. This ends when their findings are resolved or waived."
      - alert: ImaflowFleetUnknown
        expr: sum(imaflow_verdicts{verdict="unknown"}) / sum(imaflow_verdicts) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The verdict of {{ $value | humanizePercentage }} of hosts is unknown."
          description: "Services that ask will refuse them. imaflow status gives the reasons."
  # These are quiet where nothing serves the API.
  - name: imaflow-serve
    rules:
      - alert: ImaflowAPIDown
        expr: max(up{job="imaflow-serve"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No server of the API is running."
          description: "Services that ask refuse every host. Read the logs of imaflow serve."
      - alert: ImaflowAPIFailing
        expr: |-
          sum by (instance) (rate(imaflow_http_requests_total{route=~"/v1/.*", code=~"429|5.."}[5m]))
          / sum by (instance) (rate(imaflow_http_requests_total{route=~"/v1/.*"}[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gives no verdict to {{ $value | humanizePercentage }} of requests."
          description: "ClickHouse is down or slow, as the server's log says, or callers are over its rate limit."

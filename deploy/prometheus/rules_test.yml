# promtool test rules rules_test.yml. Each case lists all that fires, so it also shows what stays quiet.
rule_files: [rules.yml]
tests:
  - name: a healthy fleet is quiet
    interval: 1m
    input_series:
      - {series: 'up{job="imaflow", instance="a"}', values: 1x60}
      - {series: 'imaflow_messages_total{instance="a"}', values: 0+60000x60}
      - {series: 'imaflow_lag_messages{instance="a", partition="0"}', values: 700x60}
      - {series: 'imaflow_failures_total{instance="a", action="fetch"}', values: 0x34 3x25}
      - {series: 'imaflow_flush_seconds_bucket{step="store_rows", le="0.128"}', values: 0+120x60}
      - {series: 'imaflow_flush_seconds_bucket{step="store_rows", le="+Inf"}', values: 0+120x60}
      - {series: 'imaflow_lost_messages_total{instance="a"}', values: 5x30 0x29}
      - {series: 'imaflow_rejected_messages_total{instance="a"}', values: 9x60}
      - {series: 'imaflow_key_errors_total{instance="a"}', values: 0x60}
      - {series: 'imaflow_panics_total{instance="a"}', values: 0x60}
      - {series: 'imaflow_policy_valid{instance="a"}', values: 1x60}
      - {series: 'imaflow_inventory_valid{instance="a"}', values: 1x60}
      - {series: 'imaflow_verdict_topic_usable{instance="a"}', values: 1x60}
      - {series: 'imaflow_verdicts{verdict="trusted"}', values: 990x60}
      - {series: 'imaflow_verdicts{verdict="unknown"}', values: 10x60}
      - {series: 'imaflow_verdicts{verdict="untrusted"}', values: 1x30 0x29}
      - {series: 'up{job="imaflow-serve", instance="s"}', values: 1x60}
      - {series: 'up{job="imaflow-serve", instance="t"}', values: 0x60}
      - {series: 'imaflow_http_requests_total{instance="s", route="/v1/hosts", code="200"}', values: 0+1000x60}
      - {series: 'imaflow_http_requests_total{instance="s", route="/v1/hosts", code="503"}', values: 0+1x60}
      - {series: 'imaflow_hosts{status="attested"}', values: 800x60}
      - {series: 'imaflow_hosts{status="pending"}', values: 190x60}
      - {series: 'imaflow_hosts{status="silent"}', values: 10x60}
      - {series: 'imaflow_anomalies_total{kind="violation", severity="warning"}', values: 0+1x60}
      - {series: 'imaflow_anomalies_total{kind="log_gap", severity="high"}', values: 1x60}
    promql_expr_test:
      - &firing
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: []

  - name: every processor is down
    interval: 1m
    input_series:
      - {series: 'up{job="imaflow", instance="a"}', values: 1x30 0x29}
    promql_expr_test:
      - <<: *firing
        exp_samples:
          - {labels: '{alertname="ImaflowNoProcessor"}', value: 1}
          - {labels: '{alertname="ImaflowProcessorDown"}', value: 1}

  - name: the store is slow and then down
    interval: 1m
    input_series:
      - {series: 'up{job="imaflow", instance="a"}', values: 1x60}
      - {series: 'imaflow_messages_total{instance="a"}', values: 5000x60}
      - {series: 'imaflow_lag_messages{instance="a", partition="0"}', values: 0+50x60}
      - {series: 'imaflow_failures_total{instance="a", action="store_rows"}', values: 0x30 20+20x29}
      - {series: 'imaflow_flush_seconds_bucket{step="store_rows", le="8.192"}', values: 0x60}
      - {series: 'imaflow_flush_seconds_bucket{step="store_rows", le="+Inf"}', values: 0+2x60}
    promql_expr_test:
      - <<: *firing
        exp_samples:
          - {labels: '{alertname="ImaflowFailing"}', value: 1}
          - {labels: '{alertname="ImaflowFallingBehind"}', value: 1}
          - {labels: '{alertname="ImaflowSlowFlush"}', value: 1}

  - name: bad input and one processor down
    interval: 1m
    input_series:
      - {series: 'up{job="imaflow", instance="a"}', values: 1x60}
      - {series: 'up{job="imaflow", instance="b"}', values: 0x60}
      - {series: 'imaflow_lost_messages_total{instance="a"}', values: 0x35 7x24}
      - {series: 'imaflow_lost_messages_total{instance="c"}', values: _x35 7x24}
      - {series: 'imaflow_rejected_messages_total{instance="a"}', values: 0x35 1x24}
      - {series: 'imaflow_key_errors_total{instance="a"}', values: 0x35 1x24}
      - {series: 'imaflow_panics_total{instance="a"}', values: 0x35 1x24}
      - {series: 'imaflow_policy_valid{instance="a"}', values: 1x35 0x24}
    promql_expr_test:
      - <<: *firing
        exp_samples:
          - {labels: '{alertname="ImaflowProcessorDown"}', value: 1}
          - {labels: '{alertname="ImaflowMessagesLost"}', value: 2}
          - {labels: '{alertname="ImaflowMessagesRejected"}', value: 1}
          - {labels: '{alertname="ImaflowKeyUnusable"}', value: 1}
          - {labels: '{alertname="ImaflowWorkerPanicked"}', value: 1}
          - {labels: '{alertname="ImaflowPolicyInvalid"}', value: 1}

  - name: a first anomaly, a later one, and a tenth of the fleet
    interval: 1m
    input_series:
      - {series: 'up{job="imaflow", instance="a"}', values: 1x60}
      - {series: 'imaflow_anomalies_total{kind="pcr_mismatch", severity="critical"}', values: _x35 1x24}
      - {series: 'imaflow_anomalies_total{kind="log_gap", severity="high"}', values: 1x35 2x24}
      - {series: 'imaflow_hosts{status="attested"}', values: 900x60}
      - {series: 'imaflow_hosts{status="broken"}', values: 100x60}
    promql_expr_test:
      - <<: *firing
        exp_samples:
          - {labels: '{alertname="ImaflowSeriousAnomaly"}', value: 2}
          - {labels: '{alertname="ImaflowFleetNotAttested"}', value: 1}
    alert_rule_test:
      - eval_time: 40m
        alertname: ImaflowFleetNotAttested
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: 10% of hosts are unattested, broken or silent.
              description: imaflow query not-attested lists them.

  - name: verdicts are bad, and cannot be had
    interval: 1m
    input_series:
      - {series: 'up{job="imaflow", instance="a"}', values: 1x60}
      - {series: 'imaflow_inventory_valid{instance="a"}', values: 0x60}
      - {series: 'imaflow_verdict_topic_usable{instance="a"}', values: 0x60}
      - {series: 'imaflow_verdicts{verdict="trusted"}', values: 899x60}
      - {series: 'imaflow_verdicts{verdict="unknown"}', values: 100x60}
      - {series: 'imaflow_verdicts{verdict="untrusted"}', values: 0x38 1x21}
      - {series: 'up{job="imaflow-serve", instance="s"}', values: 1x44 0x15}
      - {series: 'imaflow_http_requests_total{instance="s", route="/v1/hosts", code="200"}', values: 0+100x44}
      - {series: 'imaflow_http_requests_total{instance="s", route="/v1/hosts", code="503"}', values: 0+10x44}
    promql_expr_test:
      - <<: *firing
        exp_samples:
          - {labels: '{alertname="ImaflowInventoryInvalid"}', value: 1}
          - {labels: '{alertname="ImaflowVerdictsNotPublished"}', value: 1}
          - {labels: '{alertname="ImaflowHostsUntrusted"}', value: 1}
          - {labels: '{alertname="ImaflowFleetUnknown"}', value: 1}
          - {labels: '{alertname="ImaflowAPIFailing"}', value: 1}
      - expr: count(ALERTS{alertname="ImaflowAPIDown", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{labels: '{}', value: 1}]

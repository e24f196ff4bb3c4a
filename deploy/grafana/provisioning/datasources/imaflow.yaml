apiVersion: 1
datasources:
  - name: imaflow ClickHouse
    uid: imaflow-clickhouse
    type: grafana-clickhouse-datasource
    jsonData:
      host: clickhouse
      port: 9000
      protocol: native
      # Whoever can see a dashboard can run any SQL as this user: give it only the role imaflow_analyst.
      username: grafana
      defaultDatabase: imaflow
    secureJsonData:
      password: $CLICKHOUSE_GRAFANA_PASSWORD
  - name: imaflow Prometheus
    uid: imaflow-prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090

# The whole system on one machine: ./make-env && docker compose up --build --detach
# Kafka has no authentication here, so every user of this machine can write to it.
name: imaflow

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      # The processor creates the topics, with their settings.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 30s
      retries: 10

  clickhouse:
    image: clickhouse/clickhouse-server:26.7
    restart: unless-stopped
    ports: ["127.0.0.1:9000:9000"]
    environment:
      CLICKHOUSE_USER: admin
      CLICKHOUSE_PASSWORD: ${CLICKHOUSE_ADMIN_PASSWORD:?run ./make-env}
      CLICKHOUSE_DEFAULT_ACCESS_MANAGEMENT: "1"
      CLICKHOUSE_PROCESSOR_PASSWORD: ${CLICKHOUSE_PROCESSOR_PASSWORD:?run ./make-env}
      CLICKHOUSE_SERVE_PASSWORD: ${CLICKHOUSE_SERVE_PASSWORD:?run ./make-env}
      CLICKHOUSE_GRAFANA_PASSWORD: ${CLICKHOUSE_GRAFANA_PASSWORD:?run ./make-env}
    ulimits:
      nofile: 262144
    volumes:
      - clickhouse:/var/lib/clickhouse
      - ../clickhouse/grants.sql:/docker-entrypoint-initdb.d/1-grants.sql:ro
      - ./clickhouse-users.sh:/docker-entrypoint-initdb.d/2-users.sh:ro
    healthcheck:
      # By name, since the server listens only on loopback until the users exist.
      test: [CMD, wget, --quiet, --spider, "http://clickhouse:8123/ping"]
      interval: 5s
      retries: 30

  processor:
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    restart: unless-stopped
    command: [run]
    ports: ["127.0.0.1:9464:9464"]
    environment:
      IMAFLOW_BROKERS: kafka:19092
      IMAFLOW_CLICKHOUSE: clickhouse://processor@clickhouse:9000/imaflow
      IMAFLOW_CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PROCESSOR_PASSWORD:?run ./make-env}
      IMAFLOW_KEYS: /keys
      IMAFLOW_LISTEN: ":9464"
    volumes: ["./keys:/keys:ro"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
    depends_on:
      kafka: {condition: service_healthy}
      clickhouse: {condition: service_healthy}

  serve:
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    restart: unless-stopped
    command: [serve]
    ports: ["127.0.0.1:8080:8080"]
    environment:
      IMAFLOW_CLICKHOUSE: clickhouse://serve@clickhouse:9000/imaflow
      IMAFLOW_CLICKHOUSE_PASSWORD: ${CLICKHOUSE_SERVE_PASSWORD:?run ./make-env}
      IMAFLOW_LISTEN: ":8080"
      IMAFLOW_TOKEN_FILE: /run/secrets/tokens
      IMAFLOW_SIGNING_KEY: /run/secrets/signing-key
    secrets: [tokens, signing-key]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    depends_on: [clickhouse]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - prometheus:/prometheus
      - ../prometheus:/etc/prometheus:ro

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?run ./make-env}
      GF_PLUGINS_PREINSTALL_SYNC: grafana-clickhouse-datasource
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/imaflow/fleet.json
      CLICKHOUSE_GRAFANA_PASSWORD: ${CLICKHOUSE_GRAFANA_PASSWORD:?run ./make-env}
    volumes:
      - grafana:/var/lib/grafana
      - ../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../grafana/dashboards:/etc/grafana/imaflow:ro
    depends_on: [clickhouse, prometheus]

secrets:
  tokens: {file: ./secrets/tokens}
  signing-key: {file: ./secrets/signing-key.pem}

volumes:
  kafka:
  clickhouse:
  prometheus:
  grafana:

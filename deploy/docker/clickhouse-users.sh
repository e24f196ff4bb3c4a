#!/bin/bash
# The ClickHouse image runs this once, after the roles exist. A hash needs no quoting, as a password would.
set -euo pipefail

create_user() {
	local hash
	hash=$(printf %s "$2" | sha256sum | cut -d ' ' -f 1)
	clickhouse-client --user "$CLICKHOUSE_USER" --password "$CLICKHOUSE_PASSWORD" \
		--query "CREATE USER IF NOT EXISTS $1 IDENTIFIED WITH sha256_hash BY '$hash' DEFAULT ROLE $3 ${4:-}"
}

create_user processor "$CLICKHOUSE_PROCESSOR_PASSWORD" imaflow_processor
create_user grafana "$CLICKHOUSE_GRAFANA_PASSWORD" imaflow_analyst
create_user serve "$CLICKHOUSE_SERVE_PASSWORD" imaflow_analyst "SETTINGS readonly = 1"

# What the scenarios of this folder share on this machine's side. Each sources it with its arguments.
# shellcheck shell=bash
set -euo pipefail
export LC_ALL=C
here=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
repo=$(readlink -f "$here/../../..")
kernel=${1:-linux-image-amd64}
# PATIENCE multiplies every time limit, for a busy machine.
patience=${PATIENCE:-1}

say() { echo "vm: $*" >&2; }
die() {
	tail -n 30 "$work"/*.log "$work/console" >&2 || true
	say "$*"
	exit 1
}

for tool in go kcat jq zstd swtpm swtpm_setup qemu-system-x86_64 busybox; do
	command -v "$tool" >/dev/null || { say "$tool is not installed: see deploy/rigs/vm/README.md"; exit 2; }
done
if [[ $kernel == linux-image-amd64 ]]; then
	kernel=$(apt-cache depends "$kernel" | awk '$1 == "Depends:" { print $2; exit }') || true
	[[ $kernel ]] || { say "apt knows no kernel: run apt-get update"; exit 2; }
fi

work=$(mktemp -d)
groups=() machine=()
cleanup() {
	local group
	for group in "${groups[@]}"; do kill -- "-$group" 2>/dev/null || true; done
	wait
	if [[ ${KEEP-} ]]; then say "kept $work"; else rm -rf "$work"; fi
}
trap cleanup EXIT
trap 'exit 130' INT TERM

# spawn COMMAND... runs it in a process group of its own, which cleanup ends.
spawn() {
	set -m
	"$@" </dev/null &
	set +m
	groups+=($!)
}

# await SECONDS WHAT COMMAND... repeats the command until it succeeds.
await() {
	local deadline=$((SECONDS + $1 * patience)) what=$2
	shift 2
	until "$@"; do
		((SECONDS < deadline)) || die "timed out waiting for $what"
		sleep "${poll:-0.5}"
	done
}

stamp() { while IFS= read -r line; do echo "$EPOCHREALTIME ${line%$'\r'}"; done; }
follow_console() { tail -n +1 -F "$work/console" 2>/dev/null | stamp >"$work/guest"; }
follow_alerts() { kcat -q -u -C -b "$brokers" -t ima.anomalies -o beginning -X fetch.wait.max.ms=20 2>"$work/kcat.log" | stamp >"$work/alerts"; }

# time_of FILE PATTERN prints when the first matching line arrived.
time_of() { grep -m 1 -e "$2" "$work/$1" | cut -d ' ' -f 1; }
has() { grep -qs -e "$2" "$work/$1"; }
guest_said() {
	has console "$1" && return
	has capture.log '^capture: ' && die "the guest stopped early"
	return 1
}
query() { "$work/imaflow" query --clickhouse "$dsn" "$@"; }
holds() { [[ $(query --json "$1") ]]; }

# expect WHAT COMMAND... runs a check, and prints what it has shown.
expect() {
	local what=$1
	shift
	"$@" >/dev/null || die "not so: $what"
	echo "shown: $what"
}

build() {
	say "building"
	(cd "$repo" && GOARCH=amd64 CGO_ENABLED=0 go build -ldflags='-s -w' -o "$work" ./cmd/imaflow-agent ./cmd/imaflow)
	# The guest finds this folder as /data.
	export GUEST_DATA=$work/guest-data
	mkdir "$GUEST_DATA"
	cp "$work/imaflow-agent" "$here/guest/lib.sh" "$repo"/deploy/ima/{ima-policy,ima-policy-files,initramfs-script} "$GUEST_DATA"
}

# new_tpm FILE [FLAG...] makes the guest's TPM, and writes what imaflow-agent key prints for it.
new_tpm() {
	say "making the TPM"
	mkdir -p "$work/keys"
	# shellcheck source=../capture/tpm.sh
	(state=$work/tpm banks=sha1,sha256 && . "$here/../capture/tpm.sh" && manufacture_tpm)
	spawn swtpm socket --tpm2 --tpmstate "dir=$work/tpm" --server "type=unixio,path=$work/tpm.sock" --flags not-need-init,startup-clear 2>"$work/swtpm.log"
	await 30 swtpm test -S "$work/tpm.sock"
	"$work/imaflow-agent" key --tpm "$work/tpm.sock" --state "$work/state" "${@:2}" >"$1"
	kill "${groups[-1]}"
	wait "${groups[-1]}" || true
	unset 'groups[-1]'
	machine=(--tpm-state "$work/tpm")
}

# enrol puts the attestation key of a new TPM where the processor looks.
enrol() { new_tpm "$work/keys/guest.pem"; }

# list writes an inventory with the fingerprint of a new TPM's endorsement key, and its vendor's roots.
list() {
	new_tpm "$work/ek" --ek
	printf 'host,ek\nguest,%s\n' "$(<"$work/ek")" >"$work/inventory.csv"
	mkdir "$work/roots"
	cp "$work"/tpm/ca/{issuercert,swtpm-localca-rootca-cert}.pem "$work/roots"
}

# serve [FLAG...] starts Kafka, ClickHouse and a processor, and lets guests reach the broker.
serve() {
	say "starting Kafka, ClickHouse and a processor"
	spawn "$work/imaflow" dev --data "$work/data" --keys "$work/keys" "$@" >"$work/dev.log" 2>&1
	await 600 "imaflow dev" test -s "$work/data/endpoints.json"
	brokers=$(jq -r .brokers "$work/data/endpoints.json")
	dsn=$(jq -r .clickhouse "$work/data/endpoints.json")
	spawn follow_alerts
	echo "PORT=${brokers##*:}" >>"$GUEST_DATA/settings"
	machine+=(--forward "${brokers##*:}")
}

# boot SCENARIO NAME [OPTION...] starts a guest that runs guest/SCENARIO.sh. Its results go to $work/NAME.
boot() {
	say "booting $kernel for $2"
	results=$work/$2
	cp "$here/guest/$1.sh" "$work/scenario.sh"
	# shellcheck disable=SC2016
	echo 'cp -r "$GUEST_DATA/." "$1"' >"$work/scenario.prepare"
	: >"$work/console"
	spawn "$here/../capture/capture" -k "$kernel" -c ima_policy=critical_data -s "$work/scenario.sh" -o "$results" \
		--console "$work/console" --timeout $((600 * patience)) "${machine[@]}" "${@:3}" >"$work/capture.log" 2>&1
}

finished() {
	has capture.log '^capture: ' && die "the guest stopped early"
	test -s "$results/settings.txt"
}
await_results() { await 600 "the guest's results" finished; }

# report FILTER [FLAG...] tests what imaflow verify makes of the last guest's log and quote.
report() {
	(cd "$results" && "$work/imaflow" verify --json --key ak.pem --quote quote.msg --signature quote.sig \
		--nonce "$(<nonce.hex)" --pcr-values pcrs.json "${@:2}" binary_runtime_measurements || true) | jq -se "length == 1 and (.[0] | $1)"
}

# doctor_says FILE CHECK OUTCOME TEXT tests the output of doctor that the last guest saved as FILE.json.
doctor_says() {
	jq -se --arg name "$2" --arg outcome "$3" --arg text "$4" \
		'any(.name == $name and .outcome == $outcome and (.detail | contains($text)))' "$results/$1.json"
}

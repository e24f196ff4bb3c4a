# What the scenarios share in the guest, beside the capture tool's functions (BusyBox ash).
[ ! -f /data/settings ] || . /data/settings
export IMAFLOW_HOST=guest
modprobe -a dm-verity dm-crypt xts ecb

must() { "$@" || fail "$*"; }

# set_up_policy FILE loads a policy of deploy/ima as a host's initramfs does.
set_up_policy() {
	mkdir -p /etc/ima
	cp -p "/data/$1" /etc/ima/ima-policy
	must run sh /data/initramfs-script
}

# The broker advertises a loopback address, so the guest's loopback leads to QEMU's one forwarded port.
connect() {
	export IMAFLOW_BROKERS=127.0.0.1:$PORT
	modprobe virtio_net
	ip link set lo up
	ip link set eth0 up
	ip address add 10.0.2.15/24 dev eth0
	nc -ll -p "$PORT" -e nc 10.0.2.100 "$PORT" &
}

start_agent() {
	/data/imaflow-agent run &
	agent=$!
}

# crypt_table DISK prints a table with a new key, which it adds to /out/keys.
crypt_table() {
	echo "0 2048 crypt aes-xts-plain64 $(head -c 64 /dev/urandom | xxd -p -c 64 | tee -a /out/keys) 0 $1 0"
}

# reload NAME TABLE
reload() { must load "$1" "$2" && must dm resume "$1"; }

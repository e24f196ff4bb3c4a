# The guest's side of deploy/rigs/vm/run, which times the lines that this prints.
. /data/settings
export IMAFLOW_BROKERS=127.0.0.1:$PORT IMAFLOW_HOST=guest

# The broker advertises a loopback address, so the guest's loopback leads to QEMU's one forwarded port.
modprobe -a virtio_net dm-verity dm-crypt xts ecb
ip link set lo up
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
nc -ll -p "$PORT" -e nc 10.0.2.100 "$PORT" &

start_agent() {
	/data/imaflow-agent run &
	agent=$!
}

# The pauses are uneven so that changes fall at different points of the agent's polling.
pause() { sleep "4.$((RANDOM % 10))"; }

data=$(disk 4) hashes=$(disk 1)
veritysetup format "$data" "$hashes" | awk '/^Root hash/ { print $3 }' >/out/root-digest
start_agent
pause

for n in $(seq "$TRIALS"); do
	# Each device claims its disks, so each needs its own.
	own_data=$(disk 4) own_hashes=$(disk 1)
	cat "$hashes" >"$own_hashes"
	echo "opening verity$n"
	run veritysetup open "$own_data" "verity$n" "$own_hashes" "$(cat /out/root-digest)" || fail "cannot open verity$n"
	pause
done

# A killed agent must find its place in the log, and the records added while it was down.
kill -9 $agent
wait $agent
for n in $(seq "$TRIALS"); do
	secret=$(disk 1)
	echo "$secret" >"/tmp/disk$n"
	create "crypt$n" "0 2048 crypt aes-xts-plain64 $(head -c 64 /dev/urandom | xxd -p -c 64) 0 $secret 0" || fail "cannot create crypt$n"
done
start_agent
pause

for n in $(seq "$TRIALS"); do
	echo "reloading crypt$n"
	load "crypt$n" "0 2048 linear $(cat "/tmp/disk$n") 0" && dm resume "crypt$n" || fail "cannot reload crypt$n"
	pause
done

/data/imaflow-agent doctor >/out/doctor.txt || { cat /out/doctor.txt; fail "doctor found a problem"; }
awk '/^VmHWM/ { print $2 }' /proc/$agent/status >/out/resident

# A stopping agent still sends what is new.
dm remove crypt1
kill $agent
wait $agent || fail "the agent did not stop cleanly"

# The guest's side of deploy/rigs/vm/run, which times the lines that this prints.
. /data/lib.sh
set_up_policy ima-policy
connect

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
	must create "crypt$n" "$(crypt_table "$secret")"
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

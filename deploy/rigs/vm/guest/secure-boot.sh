# The guest's side of secure-boot: an ordinary host with one encrypted device.
. /data/lib.sh
set_up_policy ima-policy-files
connect
must create secret "$(crypt_table "$(disk 1)")"
/data/imaflow-agent doctor --json >/out/doctor.json
start_agent
sleep 30
kill $agent
wait $agent || fail "the agent did not stop cleanly"

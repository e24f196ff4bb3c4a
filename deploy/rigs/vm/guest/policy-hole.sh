# The guest's side of policy-hole: root loads a policy that measures no device, then drops the encryption.
. /data/lib.sh
[ "$SET_UP" = no ] || set_up_policy ima-policy

secret=$(disk 1)
must create secret "$(crypt_table "$secret")"
/data/imaflow-agent doctor --json >/out/doctor-before.json

run sh -c "echo 'measure func=KEXEC_KERNEL_CHECK' >$IMA/policy"
echo $? >/out/write-status
reload secret "0 2048 linear $secret 0"
/data/imaflow-agent doctor --json >/out/doctor-after.json
must /data/imaflow-agent live --once >/out/live.json

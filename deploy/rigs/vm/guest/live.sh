# The guest's side of live. It loads no policy at boot, so that it can change a device unlogged at the end.
. /data/lib.sh
connect
modprobe -a dm-snapshot dm-thin-pool
/data/imaflow-agent doctor --json >/out/doctor.json
/data/imaflow-agent live &
reader=$!
start_agent

# A change is read within 5 s, and sent twice.
settle() { sleep 15; }

secret=$(disk 1) plain=$(disk 2) data=$(disk 4) hashes=$(disk 1)
must create secret "$(crypt_table "$secret")"
root=$(veritysetup format "$data" "$hashes" | awk '/^Root hash/ { print $3 }')
must run veritysetup open "$data" image "$hashes" "$root"

note a minute of churn
mkdir -p /etc/lvm
cat >/etc/lvm/lvm.conf <<END
devices { obtain_device_list_from_udev = 0 filter = ["a|/dev/loop4|", "r|.*|"] }
activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
global { thin_check_executable = "" }
END
must run lvm vgcreate vg "$(disk 160)"
must run lvm lvcreate -y -T vg/pool -L 32M
must run lvm lvcreate -y -n vault -L 8M vg
# With no keyring, the kernel's table holds the volume's key itself.
head -c 64 /dev/urandom >volume-key
xxd -p -c 64 volume-key >>/out/keys
printf passphrase >passphrase
must run cryptsetup luksFormat -q --type luks2 --key-file passphrase --volume-key-file volume-key --key-size 512 \
	--pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 1M --offset 4096 /dev/vg/vault
open_vault() { must run cryptsetup open --disable-keyring --key-file passphrase /dev/vg/vault vault; }
end=$(($(date +%s) + 60)) n=0
while [ "$(date +%s)" -lt $end ] || [ $n -lt 3 ]; do
	n=$((n + 1))
	open_vault
	must run lvm lvcreate -y -n "data$n" -L 8M vg
	must run lvm lvcreate -y -s -n snap -L 4M "vg/data$n"
	must run lvm lvcreate -y -T vg/pool -n thin -V 16M
	must run lvm lvremove -y vg/snap
	must run lvm lvextend -L +4M "vg/data$n"
	must run lvm lvrename vg "data$n" renamed
	must run cryptsetup close vault
	must run lvm lvremove -y vg/renamed vg/thin
done
echo $n >/out/rounds
open_vault
dmsetup table --showkeys >/out/tables-with-keys
settle
note the churn has ended

note a reload that the kernel drops as a repeat
must create flip "0 2048 linear $plain 0"
reload flip "0 2048 linear $plain 2048"
count
before=$COUNT
reload flip "0 2048 linear $plain 0"
count
[ "$COUNT" = "$before" ] || fail "the kernel logged the repeat"

note a corrupted block is read
printf corrupt | dd of="$data" bs=4096 seek=500 conv=notrunc,fsync 2>/dev/null
! run dd if=/dev/mapper/image of=/dev/null bs=4096 skip=500 count=1 iflag=direct || fail "verity served the block"

note root stops the measuring, and drops the encryption
must run sh -c "echo 'measure func=KEXEC_KERNEL_CHECK' >$IMA/policy"
reload secret "0 2048 linear $secret 0"
settle

must /data/imaflow-agent live --once >/out/live.json
awk '/^VmHWM/ { print $2 }' /proc/$reader/status >/out/resident
kill $agent $reader
wait $agent && wait $reader || fail "the agent or the reader did not stop cleanly"

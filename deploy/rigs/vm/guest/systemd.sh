# The guest's side of systemd, in a whole Debian that has /etc/ima/ima-policy.
units=/usr/lib/systemd/system
must() { run "$@" || fail "$*"; }

run sh -c "echo 'measure func=KEXEC_KERNEL_CHECK' >$IMA/policy"
echo $? >/out/write-status

must systemctl stop imaflow-agent
must install /data/imaflow-agent /usr/bin/imaflow-agent
must cp /data/imaflow-agent.service /data/imaflow-live.service $units
must systemctl daemon-reload
must systemctl start imaflow-live

# Volumes change with udev at work, which the BusyBox guest lacks.
must lvcreate -y -T vg0/pool -n scratch -V 32M
must lvcreate -y -s -kn -n home-snap vg0/home
must lvremove -y vg0/scratch
must udevadm settle
sleep 10
cp /run/imaflow-live/report.json /out/live.json || fail "no report: $(journalctl -u imaflow-live)"
grep -E '^(CapEff|Seccomp):' "/proc/$(systemctl show --value -p MainPID imaflow-live)/status" >/out/live-process.txt

# doctor reads what the agent reads, so it runs under the agent's restrictions. No broker is there.
sed -e '/^\[Install\]/,$d' -e '/^Restart/d' -e 's/^Type=.*/Type=oneshot\nStandardOutput=file:\/out\/doctor.json/' \
	-e 's/^ExecStart=.*/ExecStart=-imaflow-agent doctor --json/' $units/imaflow-agent.service >/run/systemd/system/doctor.service
must systemctl start doctor

#!/usr/bin/env bash
# Run a command beside a throwaway one-node SLURM, in namespaces whose only network is loopback.
# Needs root and Debian's slurm-wlm, munge and iproute2. Nothing outlives the command.
set -euo pipefail

if [ "${1:-}" != --inside ]; then
    exec unshare --net --uts --pid --mount-proc --fork --kill-child "$0" --inside "$@"
fi
shift
ip link set lo up
# SLURM resolves with AI_ADDRCONFIG, which finds nothing while 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo
hostname localhost

state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
chmod 755 "$state"
mkdir "$state/controller" "$state/node"
mungekey --create --keyfile "$state/munge.key"
munged --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munged.pid" --log-file "$state/munged.log" --seed-file "$state/munged.seed"

export SLURM_CONF="$state/slurm.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=throwaway
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc=$state/jobs.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
CONF
slurmctld -D >/dev/null 2>&1 &
slurmd -D >/dev/null 2>&1 &

for _ in $(seq 30); do
    if [ "$(timeout 2 sinfo --noheader --format %t 2>/dev/null)" = idle ]; then
        LOGNAME=root SLURM_JOB_LOG="$state/jobs.log" "$@"
        exit
    fi
    sleep 1
done
echo "SLURM did not start:" >&2
tail -n 20 "$state"/*.log >&2
exit 1

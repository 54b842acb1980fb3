#!/usr/bin/env bash
# Start a private one-node Slurm, run a sharded sweep on it with one job pre-empted, and compare with a single job.
#
# Needs root, `make test` run once, and Debian's munge, slurmctld, slurmd, slurm-client and iproute2.
# Everything runs in its own network, mount and process namespaces, so only loopback is reachable and nothing is left.
set -euo pipefail
if [ "${1:-}" != inside ]; then
  exec unshare --net --mount --pid --fork --mount-proc "$0" inside
fi
bin=$(cd "$(dirname "$0")/.." && pwd)/.venv/bin
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"
ip link set lo up
ip addr add 127.0.0.2/8 dev lo # name lookup needs an address besides 127.0.0.1
node=$(hostname -s)

head -c 1024 /dev/urandom >munge.key
chmod 600 munge.key
munged --force --key-file="$work/munge.key" --socket="$work/munge.socket" --pid-file="$work/munge.pid" \
  --log-file="$work/munge.log" --seed-file="$work/munge.seed"
mkdir state spool
cat >slurm.conf <<CONF
ClusterName=check
SlurmctldHost=$node(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MpiDefault=none
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
NodeName=$node NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=$node Default=YES State=UP
CONF
export SLURM_CONF=$work/slurm.conf
slurmctld
slurmd
until_true() { for _ in $(seq 600); do "$@" && return; sleep 0.2; done; echo "Timed out: $*" >&2; exit 1; }
is_idle() { sinfo --noheader --format=%t 2>/dev/null | grep -q idle; }
has_checkpoint() { compgen -G 'sharded/0/checkpoints/*.npz' >/dev/null; }
is_waiting() { squeue --noheader --states=PENDING --jobs="$job" 2>/dev/null | grep -q .; }
until_true is_idle

sweep=(sweep=logistic_crra/c solver=paper solver.outer_steps=200000 wandb.mode=disabled)
timeout 900 "$bin/contract-lab" -m "${sweep[@]}" shards=2 launcher=slurm hydra.sweep.dir=sharded &
launcher=$!
until_true has_checkpoint
job=$(squeue --noheader --format=%F | head -n 1)_0
echo "Pre-empting job $job"
scancel --signal=USR2 "$job" # the warning that submitit asks Slurm for; the job then requeues itself
until_true is_waiting
sleep 10 # the old credentials must lapse first
scontrol update JobId="$job" StartTime=now # skip the rest of the two minutes that a requeued job waits
wait "$launcher"
grep -rq "Resuming from a checkpoint" sharded/.submitit || { echo "The job did not resume." >&2; exit 1; }

"$bin/contract-lab" "${sweep[@]}" hydra.run.dir=single >/dev/null
"$bin/python" - <<'PYTHON'
import json


def answers(folder):
    with open(f"{folder}/results.jsonl") as lines:
        return [{key: record[key] for key in ("params", "status", "t", "a", "u1")} for record in map(json.loads, lines)]


assert answers("sharded") == answers("single"), "the sharded results differ"
print(f"The {len(answers('single'))} results under Slurm, with one job pre-empted, equal the single job's.")
PYTHON

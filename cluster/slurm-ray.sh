#!/usr/bin/env bash
# Ray across nodes, with a worker on each. Submit it from a folder that all nodes share:
#   sbatch cluster/slurm-ray.sh nmf data.npy --rank 49 --out results
#SBATCH --job-name=spring-dist
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=4G
#SBATCH --no-kill
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
: "${1:?give the arguments of spring-dist: a command that fits, the file and the flags}"

# Load modules or activate the environment here, unless the submitting shell has.
most_requeues=20

private=$(mktemp -d "$PWD/.ray-$SLURM_JOB_ID-XXXXXX")
sockets=$(mktemp -d /tmp/ray-XXXXXX) # Short, since a socket's path is at most 107 bytes.
others=$((SLURM_JOB_NUM_NODES - 1))
on_others=(srun --nodes "$others" --ntasks "$others" --exclude "$SLURMD_NODENAME" --overlap
  --cpus-per-task "$SLURM_CPUS_PER_TASK" --no-kill --kill-on-bad-exit=0)
stop_cluster() { # Not `ray stop`, which would end your other jobs on these nodes too.
  jobs -rp | xargs -r kill 2>/dev/null || true
  wait
  # Ray leaves its logs, and the address of a head that is now dead, on every node.
  if ((others)) && [[ -d $private ]]; then timeout 60 "${on_others[@]}" rm -rf "$sockets" || true; fi
  rm -rf "$private" "$sockets"
}
trap stop_cluster EXIT

# Whoever can reach a Ray port can run code as you. So every call must show this job's own token.
openssl rand -hex 32 >"$private/token"
unset RAY_AUTH_TOKEN RAY_ADDRESS
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=$private/token RAY_USAGE_STATS_ENABLED=0
export RAY_TMPDIR=$sockets

# Ray would count the whole node's CPUs and memory, and take fixed ports.
common=(--block --num-cpus "$SLURM_CPUS_PER_TASK" --object-store-memory $((2 ** 30))
  --min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port 0)
own_address() { scontrol show node "$SLURMD_NODENAME" | grep -oP 'NodeAddr=\K\S+'; }
export -f own_address
# The client server cannot be turned off, or told to find a port.
free_port=$(python -c 'import socket; print(socket.create_server(("", 0)).getsockname()[1])')
ray start "${common[@]}" --head --node-ip-address "$(own_address)" --port 0 \
  --include-dashboard false --ray-client-server-port "$free_port" --temp-dir "$sockets" >/dev/null &
until [[ -s $sockets/ray_current_cluster ]]; do
  if ! kill -0 $! || ((SECONDS > 600)); then echo "Ray's head did not start" >&2; exit 1; fi
  sleep 0.5
done
RAY_ADDRESS=$(<"$sockets/ray_current_cluster")
export RAY_ADDRESS

if ((others)); then
  "${on_others[@]}" bash -c 'mkdir -p -m 700 "$RAY_TMPDIR" &&
    exec ray start --node-ip-address "$(own_address)" "$@"' node "${common[@]}" \
    --address "$RAY_ADDRESS" >/dev/null &
fi
timeout 600 python - "$SLURM_JOB_NUM_NODES" <<'PYTHON' || { echo "the Ray nodes did not all start" >&2; exit 1; }
import sys, time, ray
ray.init(logging_level="error")
while sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[1]):
    time.sleep(1)
PYTHON

# Slurm signals this shell before the time limit. The fit then saves, and exits with 75.
spring-dist "$1" --checkpoint "checkpoint-$SLURM_JOB_ID" --backend ray "${@:2}" &
fit=$! status=0 is_late=false
trap 'is_late=true; kill -USR1 $fit || true' USR1
trap 'kill -TERM $fit || true' TERM
while kill -0 $fit 2>/dev/null; do wait $fit || true; done # A trap cuts `wait` short.
wait $fit || status=$?
if $is_late && ((status == 75 && ${SLURM_RESTART_COUNT:-0} < most_requeues)); then
  stop_cluster
  # One task of an array has the array's own id, which would requeue them all.
  task=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
  scontrol requeue "${task:-$SLURM_JOB_ID}"
fi
exit "$status"

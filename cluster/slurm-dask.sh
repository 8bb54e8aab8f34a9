#!/usr/bin/env bash
# Dask across nodes, with a worker for each task, which uses all the task's CPUs. One task for
# each node is best. Submit it from a folder that all nodes share:
#   sbatch --ntasks 2 --cpus-per-task 32 cluster/slurm-dask.sh nmf data.npy --rank 49 --out results
#SBATCH --job-name=spring-dist
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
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

private=$(mktemp -d "$PWD/.dask-$SLURM_JOB_ID-XXXXXX")
stop_cluster() {
  jobs -rp | xargs -r kill 2>/dev/null || true
  wait
  rm -rf "$private"
}
trap stop_cluster EXIT

# Whoever can reach a Dask port can run code as you. So every link must show this job's own key.
openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=spring-dist \
  -keyout "$private/key.pem" -out "$private/cert.pem" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/cert.pem
for role in SCHEDULER WORKER CLIENT; do
  export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
  export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done
export DASK_DISTRIBUTED__CLIENT__DIRECT_TO_WORKERS=True
export DASK_LOGGING__DISTRIBUTED=warning

# Each node listens on the address that Slurm has for it. For a faster network, print
# --interface=ib0 here.
own_address() { scontrol show node "$SLURMD_NODENAME" | sed -n 's/.*NodeAddr=\(\S*\).*/--host=\1/p'; }
export -f own_address
common=(--protocol tls --scheduler-file "$private/scheduler.json" --no-dashboard
  --dashboard-address 127.0.0.1:0)
dask scheduler "${common[@]}" "$(own_address)" --port 0 &
cpus=${SLURM_CPUS_PER_TASK:-1}
srun --cpus-per-task "$cpus" --no-kill --kill-on-bad-exit=0 \
  bash -c 'exec dask worker "$(own_address)" "$@"' worker "${common[@]}" --nworkers 1 \
  --nthreads "$cpus" --memory-limit "$((cpus * ${SLURM_MEM_PER_CPU:-0}))MiB" --death-timeout 300 &

address=$(timeout 600 python - "$private/scheduler.json" "$SLURM_NTASKS" <<'PYTHON'
import sys
from distributed import Client
with Client(scheduler_file=sys.argv[1]) as client:
    client.wait_for_workers(int(sys.argv[2]))
    print(client.scheduler.address)
PYTHON
) || { echo "the Dask workers did not all start" >&2; exit 1; }

# Slurm signals this shell before the time limit. The fit then saves, and exits with 75.
spring-dist "$1" --checkpoint "checkpoint-$SLURM_JOB_ID" --backend "$address" "${@:2}" &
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

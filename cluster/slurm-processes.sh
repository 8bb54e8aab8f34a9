#!/usr/bin/env bash
# One node, with a worker process for each CPU:
#   sbatch cluster/slurm-processes.sh nmf data.npy --rank 49 --out results
#SBATCH --job-name=spring-dist
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
: "${1:?give the arguments of spring-dist: a command that fits, the file and the flags}"

# Load modules or activate the environment here, unless the submitting shell has.
most_requeues=20

# Slurm signals this shell before the time limit. The fit then saves, and exits with 75.
spring-dist "$1" --checkpoint "checkpoint-$SLURM_JOB_ID" --backend processes "${@:2}" &
fit=$! status=0 is_late=false
trap 'is_late=true; kill -USR1 $fit || true' USR1
trap 'kill -TERM $fit || true' TERM
while kill -0 $fit 2>/dev/null; do wait $fit || true; done # A trap cuts `wait` short.
wait $fit || status=$?
if $is_late && ((status == 75 && ${SLURM_RESTART_COUNT:-0} < most_requeues)); then
  # One task of an array has the array's own id, which would requeue them all.
  task=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
  scontrol requeue "${task:-$SLURM_JOB_ID}"
fi
exit "$status"

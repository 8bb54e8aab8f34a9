#!/usr/bin/env bash
# One node under PBS Professional or OpenPBS, with a worker process for each CPU:
#   qsub -v DATA=data.npy,RANK=49,OUT=results cluster/pbs.sh
#PBS -N spring-dist
#PBS -l select=1:ncpus=16:mem=64gb
#PBS -l walltime=04:00:00
#PBS -j oe
set -euo pipefail
script=$(realpath "$0")
cd "$PBS_O_WORKDIR"

# Load modules or activate the environment here.
fit_for=${FIT_FOR:-235m} # PBS gives no notice, so keep this a few minutes short of the walltime.
most_resubmissions=20

# On the signal the fit saves, and exits with 75.
status=0
timeout --foreground --preserve-status --signal USR1 "$fit_for" \
  spring-dist nmf "$DATA" --rank "$RANK" --out "$OUT" --checkpoint "${OUT%/}-checkpoint" \
  --backend processes || status=$?
if ((status == 75 && ${RESUBMISSIONS:-0} < most_resubmissions)); then
  # The next job asks for the resources, queue, account, project, group and name that qsub was given
  # for this one. qstat continues a long line after a tab.
  given=$(qstat -f "$PBS_JOBID" | sed -z 's/\n\t//g' | sed -n 's/^ *Submit_arguments =//p')
  read -ra same <<<"$(grep -oE ' (-[lqAPN] *|-W *group_list=)[^ ]+' <<<"$given" | tr -d '\n')"
  RESUBMISSIONS=$((${RESUBMISSIONS:-0} + 1)) FIT_FOR=$fit_for \
    qsub "${same[@]}" -v DATA,RANK,OUT,FIT_FOR,RESUBMISSIONS "$script"
fi
exit "$status"

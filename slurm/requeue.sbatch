#!/usr/bin/env bash
# A run longer than the time limit: it checkpoints, requeues itself and resumes until it is done.
#   slurm/submit --ntasks=64 --time=4:00:00 slurm/requeue.sbatch problem.toml result [-- PETSC OPTIONS]
#SBATCH --job-name=perk-dist
#SBATCH --requeue
#SBATCH --open-mode=append
: "${PERK_DIST_SLURM:=$SLURM_SUBMIT_DIR/slurm}"
. "$PERK_DIST_SLURM/common.sh" || exit 2

run_problem "${1:?a problem file}" "${2:?a result folder}" --resume "${@:3}"
status=$?
if [ $status = 75 ] && [ -z "$cancelled" ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "$PERK_DIST_MOST_REQUEUES" ]; then
    echo "requeueing job $job"
    scontrol requeue "$job"
fi
exit $status

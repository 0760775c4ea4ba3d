#!/usr/bin/env bash
# One run. At the time limit it leaves a checkpoint and exits with 75.
#   slurm/submit --ntasks=64 --time=1:00:00 slurm/run.sbatch problem.toml result [--resume] [-- PETSC OPTIONS]
#SBATCH --job-name=perk-dist
#SBATCH --open-mode=append
: "${PERK_DIST_SLURM:=$SLURM_SUBMIT_DIR/slurm}"
. "$PERK_DIST_SLURM/common.sh" || exit 2

# SLURM itself requeues a job that was preempted or lost a node.
again=$([ "${SLURM_RESTART_COUNT:-0}" = 0 ] || echo --resume)
run_problem "${1:?a problem file}" "${2:?a result folder}" $again "${@:3}"

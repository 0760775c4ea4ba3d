# Sourced by the batch scripts.
set -uo pipefail
. "$PERK_DIST_SLURM/site.sh"
load_modules

# The last task of an array has the array's own job ID, which would stand for all tasks.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
: "${job:=${SLURM_JOB_ID:-}}"
# After a signal, Open MPI's mpirun waits this long before it sends SIGTERM, and as long again before SIGKILL.
: "${OMPI_MCA_odls_base_sigkill_timeout:=$(((${PERK_DIST_MARGIN_SECONDS%.*} + 1) / 2))}"
export OMPI_MCA_odls_base_sigkill_timeout

# launch RANKS ARGUMENTS...: runs perk-dist and returns its exit code.
launch() {
    local ranks=$1
    shift
    # A signal for the batch script alone is passed on as SIGUSR1, which srun and mpirun hand to the ranks.
    $PERK_DIST_LAUNCHER -n "$ranks" "$PERK_DIST_VENV/bin/perk-dist" "$@" &
    local launcher=$! status
    trap 'kill -USR1 $launcher 2>/dev/null' USR1
    while wait $launcher; status=$?; kill -0 $launcher 2>/dev/null; do :; done
    return $status
}

# The option that stops a run in time, or nothing for a job without a limit. Signals do not always reach the ranks.
wall_option() {
    squeue --noheader --jobs "$job" --format %L | awk -F '[-:]' -v margin="$PERK_DIST_MARGIN_SECONDS" '
        NR == 1 && /^[0-9]/ {
            split("1 60 3600 86400", unit, " ")
            for (i = NF; i >= 1; i--) left += $i * unit[NF - i + 1]
            print "--wall-seconds=" (left > margin ? left - margin : 1)
        }'
}

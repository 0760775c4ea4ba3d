# Sourced by the batch scripts.
set -uo pipefail
. "$PERK_DIST_SLURM/site.sh"
load_modules

# The last task of an array has the array's own job ID, which would stand for all tasks.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
: "${job:=${SLURM_JOB_ID:-}}"
# After a signal, the mpirun of Open MPI 4 waits this long before it sends SIGTERM, and as long again before SIGKILL.
: "${OMPI_MCA_odls_base_sigkill_timeout:=$(((${PERK_DIST_MARGIN_SECONDS%.*} + 1) / 2))}"
export OMPI_MCA_odls_base_sigkill_timeout
# Without this, srun lets the other ranks wait for one that has died: it is --kill-on-bad-exit.
export SLURM_KILL_BAD_EXIT=${SLURM_KILL_BAD_EXIT:-1}
cancelled=

# launch RANKS ARGUMENTS...: runs perk-dist and returns its exit code.
launch() {
    local ranks=$1 shield=()
    shift
    # At SIGTERM mpirun kills its ranks before they have saved, under Open MPI 5 within a second. So it does not get one.
    case $PERK_DIST_LAUNCHER in *mpirun* | *mpiexec*)
        shield=("$PERK_DIST_VENV/bin/python" -c 'import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
os.execvp(sys.argv[1], sys.argv[1:])') ;;
    esac
    "${shield[@]}" $PERK_DIST_LAUNCHER -n "$ranks" "$PERK_DIST_VENV/bin/perk-dist" "$@" &
    local launcher=$! status
    # Signals are passed on as SIGUSR1, which srun and mpirun hand to the ranks. This shell outlives the launcher,
    # because SLURM kills all that it started once it exits.
    trap 'kill -USR1 $launcher 2>/dev/null' USR1
    trap 'cancelled=yes; kill -USR1 $launcher 2>/dev/null' TERM
    while wait $launcher; status=$?; kill -0 $launcher 2>/dev/null; do :; done
    return $status
}

# run_problem FILE FOLDER ARGUMENTS...: like launch, on all tasks.
run_problem() {
    local before status
    before=$(cksum "$2/run.json" 2>/dev/null)
    launch "${SLURM_NTASKS:-1}" run "$1" --out "$2" $(wall_option) "${@:3}"
    status=$?
    # A launcher may lose the code 75: srun reports the ranks that it has killed, and MPICH reports 0 after a signal.
    if [ "$before" != "$(cksum "$2/run.json" 2>/dev/null)" ] && grep -q '"status": "stopped"' "$2/run.json"; then
        status=75
    fi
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

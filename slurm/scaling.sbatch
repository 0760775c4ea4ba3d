#!/usr/bin/env bash
# Strong or weak scaling in one allocation. In a weak study SIZE counts the rows of each rank.
#   slurm/submit --ntasks=64 --time=1:00:00 slurm/scaling.sbatch strong|weak EXAMPLE SIZE FOLDER RANKS...
#   slurm/submit --ntasks=64 --time=1:00:00 slurm/scaling.sbatch strong PROBLEM_FILE - FOLDER RANKS...
# scripts/scaling.py --slurm submits this and draws the result. It sets PERK_DIST_REPEATS, and then finished runs are kept.
#SBATCH --job-name=perk-dist-scaling
: "${PERK_DIST_SLURM:=$SLURM_SUBMIT_DIR/slurm}"
. "$PERK_DIST_SLURM/common.sh" || exit 2

mode=${1:?strong or weak} problem=${2:?an example or a problem file} size=${3:?a size or -} folder=${4:?a folder}
for repeat in $(seq "${PERK_DIST_REPEATS:-1}"); do
    for ranks in "${@:5}"; do
        case $mode,$size in
            strong,-) command=(run "$problem") ;;
            weak,-) echo "a problem file has one size, so it takes a strong study" >&2; exit 2 ;;
            strong,*) command=(example "$problem" --size "$size") ;;
            weak,*) command=(example "$problem" --size $((size * ranks))) ;;
            *) echo "the mode must be strong or weak, not $mode" >&2; exit 2 ;;
        esac
        out=$folder/$mode-$ranks
        [ "$repeat" = 1 ] || out=$out.$repeat
        [ -n "${PERK_DIST_REPEATS:-}" ] && [ -d "$out/final" ] && continue
        launch "$ranks" "${command[@]}" --out "$out" || exit
    done
done

#!/usr/bin/env bash
# Strong or weak scaling in one allocation. In a weak study SIZE counts the rows of each rank.
#   slurm/submit --ntasks=64 --time=1:00:00 slurm/scaling.sbatch strong|weak EXAMPLE SIZE FOLDER RANKS...
# scripts/scaling.py --slurm submits this and draws the result.
#SBATCH --job-name=perk-dist-scaling
: "${PERK_DIST_SLURM:=$SLURM_SUBMIT_DIR/slurm}"
. "$PERK_DIST_SLURM/common.sh" || exit 2

mode=${1:?strong or weak} example=${2:?an example} size=${3:?a size} folder=${4:?a folder}
for ranks in "${@:5}"; do
    case $mode in
        strong) rows=$size ;;
        weak) rows=$((size * ranks)) ;;
        *) echo "the mode must be strong or weak, not $mode" >&2; exit 2 ;;
    esac
    launch "$ranks" example "$example" --size "$rows" --out "$folder/$mode-$ranks" || exit
done

# Everything that differs between clusters. A variable that is already set wins.

# Options for every submission, such as "--account=myproject --partition=compute".
: "${PERK_DIST_SBATCH:=}"
# "mpirun", or "srun" with the flag that your MPI needs (see srun --mpi=list):
# pmix for Open MPI, and pmi2 for MPICH as conda-forge builds it.
: "${PERK_DIST_LAUNCHER:=srun --mpi=pmix}"
# The environment that holds perk-dist. All nodes must see it.
: "${PERK_DIST_VENV:=$PERK_DIST_SLURM/../.venv}"
# A run aims to have stopped this long before its job's time limit.
: "${PERK_DIST_MARGIN_SECONDS:=20}"
# A long run gives up after this many requeues.
: "${PERK_DIST_MOST_REQUEUES:=100}"

load_modules() {
    : # for example: module load openmpi petsc slepc
}

#!/usr/bin/env bash
# A sweep as a job array, one task a value. By default the detonation's bifurcation diagram.
#
#   sbatch [--array=0-LAST] slurm/sweep.sbatch [DIR [OPTIONS...]]      OPTIONS go to parallel-adeim sweep
#
#SBATCH --job-name=adeim-sweep
#SBATCH --array=0-7
#SBATCH --ntasks=1
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:30:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
root=${PARALLEL_ADEIM_ROOT:-$SLURM_SUBMIT_DIR}
source "$root/slurm/common.sh"

options=("${@:2}")
((${#options[@]})) || options=(--problem detonation --save-every 100 --vary problem.injection=1.75,2,2.5,3,3.5,4,4.5,5)
run_or_requeue -m parallel_adeim sweep "${options[@]}" \
    --output "${1:-results/sweep-$SLURM_ARRAY_JOB_ID}" --item "$SLURM_ARRAY_TASK_ID"

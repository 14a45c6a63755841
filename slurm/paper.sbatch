#!/usr/bin/env bash
# The paper's run: the 500x500 mixing layer to t = 0.01, a million steps. It requeues itself until done.
#
#   sbatch slurm/paper.sbatch [DIR [OPTIONS...]]      OPTIONS replace --end-time 0.01 --save-every 10000
#
#SBATCH --job-name=adeim-paper
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
root=${PARALLEL_ADEIM_ROOT:-$SLURM_SUBMIT_DIR}
source "$root/slurm/common.sh"

folder=${1:-results/paper-$SLURM_JOB_ID}
options=("${@:2}")
((${#options[@]})) || options=(--end-time 0.01 --save-every 10000)
if [[ -e $folder/solution.h5 ]]; then
    run_or_requeue -m parallel_adeim.run --restart "$folder" $trust
else
    run_or_requeue -m parallel_adeim.run "${options[@]}" --output "$folder"
fi

#!/usr/bin/env bash
# An ensemble, by default of 1024 mixing layers. It requeues itself until done.
#
#   sbatch slurm/ensemble.sbatch [DIR [OPTIONS...]]      OPTIONS go to parallel-adeim ensemble
#
#SBATCH --job-name=adeim-ensemble
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:30:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
root=${PARALLEL_ADEIM_ROOT:-$SLURM_SUBMIT_DIR}
source "$root/slurm/common.sh"

folder=${1:-results/ensemble-$SLURM_JOB_ID}
options=("${@:2}")
((${#options[@]})) || options=(--count 1024 --vary problem.inlet_temperature=700:1200 --vary problem.inlet_speed=340:460
    --vary problem.cold_speed=70:130 --vary problem.cold_temperature=270:330)
if [[ -e $folder/ensemble.h5 ]]; then
    run_or_requeue -m parallel_adeim ensemble --restart "$folder" $trust
else
    run_or_requeue -m parallel_adeim ensemble "${options[@]}" --output "$folder"
fi

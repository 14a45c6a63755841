#!/usr/bin/env bash
# Strong scaling: the full and the reduced model on 1, 2, 4, ... tasks. Writes DIR/scaling.csv.
#
#   sbatch [--ntasks=N] slurm/scaling.sbatch [DIR [OPTIONS...]]      OPTIONS replace --grid 2000x2000 --steps 300
#
#SBATCH --job-name=adeim-scaling
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=01:00:00
root=${PARALLEL_ADEIM_ROOT:-$SLURM_SUBMIT_DIR}
source "$root/slurm/common.sh"

folder=${1:-results/scaling-$SLURM_JOB_ID}
options=("${@:2}")
((${#options[@]})) || options=(--grid 2000x2000 --steps 300 --save-every 300)
mkdir -p "$folder"
(set -o noclobber && echo method,ranks,seconds_per_step >"$folder/scaling.csv")
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    for method in full adeim; do
        item=$folder/$method-$ranks
        "${launcher[@]}" -n $ranks python -m parallel_adeim.run "${options[@]}" --method $method --output "$item"
        seconds=$(python -c 'import json, sys; print(json.load(sys.stdin)["seconds_per_step"])' <"$item/summary.json")
        echo "$method,$ranks,$seconds" >>"$folder/scaling.csv"
    done
done

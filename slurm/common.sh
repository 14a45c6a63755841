# Sourced by the job scripts. Load your site's modules here.
#
#   PARALLEL_ADEIM_ROOT       the checkout (default: the folder that sbatch was called in)
#   PARALLEL_ADEIM_VENV       the environment from scripts/setup (default: .venv in the checkout)
#   PARALLEL_ADEIM_LAUNCHER   starts ranks, and takes -n (default: srun --mpi=pmix)
set -eo pipefail
source "${PARALLEL_ADEIM_VENV:-$root/.venv}/bin/activate"
set -u
read -ra launcher <<<"${PARALLEL_ADEIM_LAUNCHER:-srun --mpi=pmix}"

# Seconds that the job may still use, less a tenth (at most 2 minutes) for launching and requeueing.
time_budget() {
    local end left
    end=$(date -d "$(squeue -h -j "$SLURM_JOB_ID" -o %e | head -n 1)" +%s 2>/dev/null) || { echo 365d; return; }
    left=$((end - $(date +%s)))
    echo $((left > 1200 ? left - 120 : (left > 2 ? left * 9 / 10 : 1)))
}

# Run `python ARGS...` on all tasks within the time left, and requeue the job if it stops with a checkpoint.
run_or_requeue() {
    local status=0 cancelled=0 child
    "${launcher[@]}" -n "$SLURM_NTASKS" python "$@" --max-wall-time "$(time_budget)" &
    child=$!
    trap 'kill -USR1 $child 2>/dev/null || true' USR1
    trap 'cancelled=1' TERM
    # A trapped signal ends `wait` early; the last `wait` gives the launcher's own status.
    while kill -0 $child 2>/dev/null; do wait $child || true; done
    wait $child || status=$?
    if ((status == 75 && !cancelled)); then
        scontrol requeue "${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_}${SLURM_ARRAY_TASK_ID:-$SLURM_JOB_ID}"
    fi
    return $status
}

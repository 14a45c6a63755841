# Sourced by the job scripts. Load your site's modules here.
#
#   PARALLEL_ADEIM_ROOT       the checkout (default: the folder that sbatch was called in)
#   PARALLEL_ADEIM_VENV       the environment from scripts/setup (default: .venv in the checkout)
#   PARALLEL_ADEIM_LAUNCHER   starts ranks, and takes -n (default: srun, with the --mpi that suits the library)
set -eo pipefail
source "${PARALLEL_ADEIM_VENV:-$root/.venv}/bin/activate"
set -u

# The value of srun --mpi for the MPI that mpi4py was built with. Asking does not start MPI.
slurm_plugin() {
    python -c 'import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
from parallel_adeim.core.stack import slurm_plugin
print(slurm_plugin(MPI.Get_library_version()))'
}

read -ra launcher <<<"${PARALLEL_ADEIM_LAUNCHER:-srun --mpi=${SLURM_MPI_TYPE:-$(slurm_plugin)}}"
# A site's KillOnBadExit would kill the other ranks when the first exits with 75, and the status would be a signal's.
# Ranks that outlive one by a minute wait for one that has crashed. The user's own options come later, and so win.
if [[ ${launcher[0]##*/} == srun ]]; then
    launcher=("${launcher[0]}" --kill-on-bad-exit=0 --wait=60 "${launcher[@]:1}")
fi

# This job as SLURM's commands name it. One task of an array has the number that stands for the whole array.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_}${SLURM_ARRAY_TASK_ID:-$SLURM_JOB_ID}

# A job that has been requeued goes on with its own folder, and so may run the copy of the problem that lies there.
trust=
((${SLURM_RESTART_COUNT:-0} == 0)) || trust=--trust

# Seconds that the job may still use, less a tenth (at most 2 minutes) for launching and requeueing.
time_budget() {
    local answer left
    answer=$(squeue -h -j "$job" -o %L 2>/dev/null) || answer=
    if [[ $answer =~ ^(([0-9]+)-)?(([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
        local days=${BASH_REMATCH[2]:-0} hours=${BASH_REMATCH[4]:-0} minutes=${BASH_REMATCH[5]} seconds=${BASH_REMATCH[6]}
        left=$((((10#$days * 24 + 10#$hours) * 60 + 10#$minutes) * 60 + 10#$seconds))
    elif [[ $answer != UNLIMITED && ${SLURM_JOB_END_TIME:-} =~ ^[0-9]+$ ]]; then
        left=$((SLURM_JOB_END_TIME - $(date +%s)))
    else
        [[ $answer == UNLIMITED ]] || echo "squeue gave no time limit: the run stops on SLURM's signal alone." >&2
        echo 365d
        return
    fi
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
        scontrol requeue "$job"
    fi
    return $status
}

# Sourced by the other scripts, with the extras they need in $extras: sets up the environment and enters it.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/scripts/setup" ${extras:-}
set +u
source "${PARALLEL_ADEIM_VENV:-$root/.venv}/bin/activate"
set -u

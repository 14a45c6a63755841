"""``python -m benchmarks.worker MODULE.FUNCTION JSON_ARGUMENTS``: print one measurement as JSON, on rank 0."""

import json
import sys
from importlib import import_module

from .harness import WORLD

module, _, function = sys.argv[1].partition(".")
found = getattr(import_module(f"{__package__}.{module}"), function)(*json.loads(sys.argv[2]))
if WORLD.rank == 0:
    print(json.dumps(found))

"""Run each line of input, a JSON object of settings, and print its summary. It works with any release's package."""

import json
import logging
import sys

from parallel_adeim import simulate

logging.disable()
for line in sys.stdin:
    print(json.dumps(simulate(None, json.loads(line), overwrite=True).summary), flush=True)

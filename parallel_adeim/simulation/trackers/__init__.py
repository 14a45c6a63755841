"""What follows a run from step to step. `registry.py` has the list."""

"""Many parameter sets at once: a few members run in full and span the others. Start at `group.py`."""

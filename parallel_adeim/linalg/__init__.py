"""Tall matrices split by rows over a communicator. Each rank passes its own rows, shaped (rows, columns).

Results do not depend on the split, beyond round-off; ties go to the lowest natural index.
"""

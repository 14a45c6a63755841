"""Ensembles: all members run on a coarse pilot grid, and a few full runs supply the detail. Begin with `job.py`."""

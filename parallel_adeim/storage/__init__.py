"""The result folder: solution, checkpoints, summary and XDMF."""

"""The boundary between equations and the methods that advance them. Start at `model.py`."""

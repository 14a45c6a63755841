"""The boundary between equations and the methods that advance them. Start at `base.py`."""

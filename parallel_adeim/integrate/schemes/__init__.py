"""The time schemes. `base.py` has their interface, and `trackers.py` those that error control chooses from."""

"""The time schemes. `base.py` has their interface, and `registry.py` those that error control chooses from."""

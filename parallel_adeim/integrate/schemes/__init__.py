"""The time schemes. `base.py` has their interface, and `../integrator.py` those that error control chooses from."""

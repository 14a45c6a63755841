"""The parts of error control. Each owns its state, and `../integrator.py` joins them."""

"""The compiled kernels of a grid. `instantiate.py` executes the templates once for each problem."""

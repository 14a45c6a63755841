"""What ``--method`` and ``--tolerance`` choose from. `base.py` has the interface, and `registry.py` the list."""

"""The fast form of the basis and the window. Start at `deferred.py`."""

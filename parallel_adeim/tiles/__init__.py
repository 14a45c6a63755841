"""A problem on tiles that are fine only where the state needs it, as a `Model`. Start at `model.py`."""

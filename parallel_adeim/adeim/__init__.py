"""Reduced models: ADEIM and fixed bases. They know the equations only through `model/base.py`."""

"""SNES and linear solvers for one implicit stage."""

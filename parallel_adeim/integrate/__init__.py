"""Time integration of full models: schemes, solvers, their control, and the error estimate."""

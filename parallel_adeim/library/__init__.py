"""Reduction inside other people's solvers: the algebra, `System` and `AdaptiveModel`."""

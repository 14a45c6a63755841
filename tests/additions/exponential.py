"""A new scheme: exponential Euler steps, for an f that acts on each row by itself."""

import math

import numpy as np

from parallel_adeim.integrate.costs import evaluation_cost
from parallel_adeim.integrate.schemes.base import Scheme


class Exponential(Scheme):
    key = "exponential"
    order = 2

    def growth(self, z):
        return np.exp(z)

    def stability_limit(self, eigenvalues):
        return math.inf

    def cost(self, h):
        return 4 * evaluation_cost(self.model)

    def attempt(self, state, step, out):
        middle = step.t + step.h / 2
        rate = self.model.rhs(state, middle)
        slope = (self.model.rhs(state + 1e-6, middle) - rate) / 1e-6
        out[:] = state + np.expm1(step.h * slope) / slope * rate
        return 0 * self.model.rows.norm(out)

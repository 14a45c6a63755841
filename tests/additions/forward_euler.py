"""A new method: forward Euler steps of dt."""

from parallel_adeim.integrate.stepper import Stepper
from parallel_adeim.simulation.methods import Method


class _EulerStepper(Stepper):
    def start(self, state, step=0):
        self._state = state.copy()
        self.step = step

    def advance(self, limit):
        self._state += self.dt * self.model.rhs(self._state, self.time)
        self.step += 1

    def state(self):
        return self._state


class ForwardEuler(Method):
    name = "forward-euler"

    def stepper(self, model, phases, hooks):
        return _EulerStepper(model, self.settings.run.dt, phases)

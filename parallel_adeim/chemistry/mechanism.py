"""A reacting ideal gas. Its methods are plain loops over the tables of `tables.py`, which compile as they stand."""

import os
from functools import cache
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from ..core.arrays import TINY, Array
from ..core.errors import InputError, suggestion
from ..kernels.cache import digest, helper, inline, module_digest
from ..kernels.exponential import exp
from . import tables
from .kernels import vectors
from .kernels.vectors import either, quartic, room, vector
from .tables import GAS_CONSTANT

#: Transport takes a mole fraction as at least this, as Cantera does. A pure gas then has diffusivities too.
_TRACE = 1e-20
#: Newton's method for the temperature starts here, in kelvin,
_FIRST_TEMPERATURE = 1000.0
#: and ends after a step of this relative size, which leaves an error of its square.
_LAST_STEP = 1e-7
#: Where the two fits of a species do not meet, it goes back and forth, and ends after so many steps.
_MOST_STEPS = 30
#: A reverse rate stays finite with exponents up to this.
_LARGEST_EXPONENT = 690.0
_LN_10 = float(np.log(10))


class Mechanism:
    """The thermodynamics, kinetics and transport of an ideal gas, in SI units with kmol, as Cantera has them.

    Compiled methods may call its methods, which allocate nothing there. `T` is a temperature, and `Y` holds the mass
    fractions. A value for each species comes as a *vector*, which has +, −, ×, ÷, indexing and ``.sum()``, and which a
    ``*`` unpacks into a tuple. In Python the arguments may be arrays, with the species along the first axis.

    >>> gas = Mechanism.load("h2o2.yaml")
    >>> air = gas.mass_fractions({"O2": 1, "N2": 3.76})
    >>> print(f"{gas.density(300.0, 101325.0, air):.4f} kg/m³")
    1.1720 kg/m³
    """

    #: The names of the species, in the order of all vectors.
    species: tuple[str, ...]
    #: Their molar masses, in kg/kmol.
    molar_masses: Array

    def __init__(self, gas: Any) -> None:
        self.species = tuple(gas.species_names)
        arrays = tables.thermodynamics(gas) | tables.kinetics(gas) | tables.transport(gas)
        for name, values in arrays.items():
            setattr(self, name, values := np.array(values, order="C"))
            values.flags.writeable = False
        # The lengths of these tuples tell the compiler how much `room` to make.
        self._each_species = (0.0,) * gas.n_species
        self._each_factor = (0.0,) * (gas.n_species + 1 + arrays["_raised"].size)
        self._each_rate = (0.0,) * (arrays["_arrhenius"].shape[1] + 1)
        self._digest = digest(self.species, [(values.shape, values.tobytes()) for values in arrays.values()])

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"A Mechanism has no {name}. {suggestion(name, dir(Mechanism))}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mechanism) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @classmethod
    def load(cls, file: str | os.PathLike[str], phase: str | None = None) -> "Mechanism":
        """From a YAML `file`, which may be one of Cantera's own. By default it is the file's first phase.

        Raises:
            InputError: for a kind of reaction other than Arrhenius, three-body and fall-off, or a gas that is not ideal
                with NASA's seven coefficients.
        """
        return cls(tables.load_gas(file, phase))

    def mass_fractions(self, moles: dict[str, float]) -> Array:
        """Those of a mixture with so many `moles` of the named species. Compiled methods cannot call this."""
        for name in moles.keys() - set(self.species):
            raise InputError(f"The mechanism has no species {name}. {suggestion(name, self.species)}")
        masses = np.array(np.broadcast_arrays(*(moles.get(name, 0.0) for name in self.species))).T * self.molar_masses
        fractions: Array = masses.T / masses.T.sum(axis=0)
        return fractions

    def read(self, q: Any, first: int, *offsets: int) -> Any:
        """The vector of ``q[first + k, *offsets]`` for all species k. Leave the offsets out where `q` is one cell."""
        out = room(self._each_species)
        for k in range(self.molar_masses.size):
            if len(offsets) == 0:
                out[k] = q[first + k]
            else:
                out[k] = q[(first + k,) + offsets]  # noqa: RUF005
        return vector(out, self._each_species)

    def _mean(self, values: Any, Y: Any) -> Any:
        if len(Y) != self.molar_masses.size:
            raise ValueError("Y does not have one mass fraction for each species")
        total = 0.0
        for k in range(self.molar_masses.size):
            total = total + values[k] * Y[k]
        return total

    def molar_mass(self, Y: Any) -> Any:
        """That of the mixture, in kg/kmol."""
        return 1 / self._mean(self._inverse_masses, Y)

    def density(self, T: Any, pressure: Any, Y: Any) -> Any:
        """In kg/m³."""
        return pressure * self.molar_mass(Y) / (GAS_CONSTANT * T)

    def pressure(self, T: Any, density: Any, Y: Any) -> Any:
        """In Pa."""
        return density * (GAS_CONSTANT * T) / self.molar_mass(Y)

    def _fitted(self, fit: Array, powers: Any, T: Any, out: Any) -> None:
        for k in range(self.molar_masses.size):
            low = 0.0
            high = 0.0
            for n in range(len(powers)):
                low = low + fit[0, n, k] * powers[n]
                high = high + fit[1, n, k] * powers[n]
            out[k] = either(self._middles[k] >= T, low, high)

    def heat_capacities(self, T: Any) -> Any:
        """The vector of the species' heat capacities at constant pressure, in J/kg/K."""
        T = 1.0 * T  # a double, also in a stage of single precision
        out = room(self._each_species)
        self._fitted(self._heat_capacity_fit, (1.0, T, T**2, T**3, T**4), T, out)
        return vector(out, self._each_species)

    def enthalpies(self, T: Any) -> Any:
        """The vector of the species' enthalpies, with those of formation, in J/kg."""
        T = 1.0 * T
        out = room(self._each_species)
        self._fitted(self._enthalpy_fit, (1.0, T, T**2, T**3, T**4, T**5), T, out)
        return vector(out, self._each_species)

    def heat_capacity(self, T: Any, Y: Any) -> Any:
        """That of the mixture at constant pressure, in J/kg/K."""
        return self._mean(self.heat_capacities(T), Y)

    def enthalpy(self, T: Any, Y: Any) -> Any:
        """That of the mixture, in J/kg."""
        return self._mean(self.enthalpies(T), Y)

    def energy(self, T: Any, Y: Any) -> Any:
        """The mixture's internal energy, in J/kg."""
        return self.enthalpy(T, Y) - GAS_CONSTANT * T / self.molar_mass(Y)

    def _temperature(self, target: Any, specific: Any, Y: Any) -> Any:
        """That at which the enthalpy less `specific`·T is the target."""
        T = _FIRST_TEMPERATURE
        step = 0.0
        for _ in range(_MOST_STEPS):
            step = (target - self.enthalpy(T, Y) + specific * T) / (self.heat_capacity(T, Y) - specific)
            T = T + step
            if not np.any(abs(step) > _LAST_STEP * T):
                break
        return either(abs(step) < _LAST_STEP**0.5 * T, T, np.nan)

    def temperature(self, energy: Any, Y: Any) -> Any:
        """That at which the mixture has this internal energy. It is NaN if Newton's method finds none above zero."""
        return self._temperature(energy, GAS_CONSTANT / self.molar_mass(Y), Y)

    def temperature_at_enthalpy(self, enthalpy: Any, Y: Any) -> Any:
        """That at which the mixture has this enthalpy, for a flow at constant pressure."""
        return self._temperature(enthalpy, 0.0, Y)

    def _collide(self, T: Any, concentrations: Any, constants: Any) -> None:
        """Put the third bodies into the rate `constants`, which end with the low limits of the fall-off reactions."""
        total = 0.0
        for k in range(self.molar_masses.size):
            total = total + concentrations[k]
        colliders = room(self._each_rate)
        for r in range(self._usual_efficiencies.size):
            colliders[r] = self._usual_efficiencies[r] * total
            for n in range(self._efficient.size):
                colliders[r] = colliders[r] + self._excess_efficiencies[n, r] * concentrations[self._efficient[n]]
        c = self._centres
        count = c.shape[1]
        for r in range(count, self._usual_efficiencies.size):
            constants[r] = constants[r] * colliders[r]

        # The logarithms have a loop of their own, since they keep one from using SIMD.
        log_centres = room(self._each_rate)
        log_pressures = room(self._each_rate)
        for r in range(count):
            reduced_pressure = constants[self._is_reversible.size + r] * colliders[r] / (constants[r] + TINY)
            constants[r] = constants[r] * reduced_pressure / (1 + reduced_pressure)
            falling = c[2, r] * exp(-c[3, r] * T) + c[4, r] * exp(-c[5, r] * T)
            log_centres[r] = np.maximum(c[0, r] + c[1, r] * T + falling + c[6, r] * exp(-c[7, r] / T), TINY)
            log_pressures[r] = np.maximum(reduced_pressure, TINY)
        for r in range(count):
            log_centres[r] = np.log(log_centres[r]) / _LN_10
            log_pressures[r] = np.log(log_pressures[r]) / _LN_10
        for r in range(count):
            is_troe = c[8, r]
            shifted = log_pressures[r] - is_troe * (0.4 + 0.67 * log_centres[r])
            spread = 1 - is_troe * (0.25 + 1.27 * log_centres[r] + 0.14 * shifted)
            constants[r] = constants[r] * exp(_LN_10 * log_centres[r] / (1 + (shifted / spread) ** 2))

    def production_rates(self, T: Any, density: Any, Y: Any) -> Any:
        """The vector of the masses that the reactions produce, in kg/m³/s."""
        T = 1.0 * T
        log_T = np.log(T)
        inverse_T = 1 / T
        species = self.molar_masses.size
        reactions = self._is_reversible.size
        if len(Y) != species:
            raise ValueError("Y does not have one mass fraction for each species")
        factors = room(self._each_factor)
        for k in range(species):
            factors[k] = self._inverse_masses[k] * density * Y[k]
        factors[species] = 1.0
        for n in range(self._raised.size):
            base = factors[self._raised[n]]
            factors[species + 1 + n] = (base > 0) * np.maximum(base, TINY) ** self._orders[n]

        progress = room(self._each_rate)
        rates = self._arrhenius
        for r in range(rates.shape[1]):
            progress[r] = rates[0, r] * exp(rates[1, r] * log_T - rates[2, r] * inverse_T)
        self._collide(T, factors, progress)

        gibbs = room(self._each_species)
        self._fitted(self._gibbs_fit, (1.0, T, T**2, T**3, T**4, inverse_T, log_T), T, gibbs)
        reverse = room(self._each_rate)  # the inverse of the equilibrium constants
        for r in range(reactions):
            change = 0.0
            for n in range(self._changed.shape[0]):
                change = change + self._changes[n, r] * gibbs[self._changed[n, r]]
            reverse[r] = change
        for r in range(reactions):
            reverse[r] = self._is_reversible[r] * exp(np.minimum(reverse[r], _LARGEST_EXPONENT))
        for r in range(reactions):
            forward = 1.0
            backward = reverse[r]
            for n in range(self._forward.shape[0]):
                forward = forward * factors[self._forward[n, r]]
            for n in range(self._backward.shape[0]):
                backward = backward * factors[self._backward[n, r]]
            progress[r] = progress[r] * (forward - backward)

        out = room(self._each_species)
        for k in range(species):
            total = 0.0
            for n in range(self._first_yield[k], self._first_yield[k + 1]):
                total = total + self._yields[n] * progress[self._yielding[n]]
            out[k] = total
        return vector(out, self._each_species)

    def _write_mole_fractions(self, Y: Any, out: Any) -> None:
        """For transport."""
        if not self._viscosity_fit.size:
            raise InputError("The mechanism has no transport data.")
        molar_mass = self.molar_mass(Y)
        for k in range(self.molar_masses.size):
            out[k] = np.maximum(self._inverse_masses[k] * molar_mass * Y[k], _TRACE)

    def viscosity(self, T: Any, Y: Any) -> Any:
        """That of the mixture by Wilke's rule, in Pa·s."""
        X = room(self._each_species)
        self._write_mole_fractions(Y, X)
        log_T = np.log(1.0 * T)
        roots = room(self._each_species)  # of each species' viscosity over √T
        sums = room(self._each_species)
        for k in range(self.molar_masses.size):
            roots[k] = quartic(self._viscosity_fit, (k,), log_T)
            sums[k] = 0.0
        for j in range(self.molar_masses.size):
            inverse = 1 / roots[j]
            for k in range(self.molar_masses.size):
                weight = (1 + roots[k] * inverse * self._wilke_factors[0, j, k]) ** 2 * self._wilke_factors[1, j, k]
                sums[k] = sums[k] + weight * X[j]
        total = 0.0
        for k in range(self.molar_masses.size):
            total = total + X[k] * roots[k] ** 2 / sums[k]
        return total * np.sqrt(1.0 * T)

    def conductivity(self, T: Any, Y: Any) -> Any:
        """That of the mixture, in W/m/K. It lies halfway between the species' arithmetic and harmonic means."""
        X = room(self._each_species)
        self._write_mole_fractions(Y, X)
        log_T = np.log(1.0 * T)
        mean = 0.0
        resistance = 0.0
        for k in range(self.molar_masses.size):
            own = quartic(self._conductivity_fit, (k,), log_T)
            mean = mean + X[k] * own
            resistance = resistance + X[k] / own
        return np.sqrt(1.0 * T) * (mean + 1 / resistance) / 2

    def diffusivities(self, T: Any, pressure: Any, Y: Any) -> Any:
        """The vector of the mixture-averaged D, in m²/s. Species k has the mass flux −ρ·(Wₖ/W)·Dₖ·∇Xₖ.

        X holds the mole fractions, and W the molar masses. These fluxes need a correction to add up to zero.
        """
        X = room(self._each_species)
        self._write_mole_fractions(Y, X)
        log_T = np.log(1.0 * T)
        others = room(self._each_species)  # their mass, summed so that a species that is nearly pure loses no digits
        out = room(self._each_species)
        for k in range(self.molar_masses.size):
            others[k] = out[k] = 0.0
        for j in range(self.molar_masses.size):
            for k in range(self.molar_masses.size):
                share = either(j != k, X[j], 0.0)
                others[k] = others[k] + share * self.molar_masses[j]
                out[k] = out[k] + share / quartic(self._diffusion_fit, (j, k), log_T)
        factor = np.sqrt(1.0 * T) * T / (self.molar_mass(Y) * pressure)
        for k in range(self.molar_masses.size):
            out[k] = factor * others[k] / out[k]
        return vector(out, self._each_species)


@cache
def compiled_form(mechanism: Mechanism) -> ModuleType:
    """What compiled code sees in its place. numba takes a module's arrays as constants, and can call its functions."""
    name = f"mechanism_{digest(mechanism._digest, module_digest(globals()), module_digest(vars(vectors)))}"
    view = ModuleType(name)
    vars(view).update(vars(mechanism))

    def bound(method: FunctionType) -> Any:
        # Small private loops are written into their callers, which know the sizes of their arguments.
        compiled = (inline if method.__name__.startswith("_") else helper)(method)

        def call(*arguments: Any) -> Any:
            return compiled(view, *arguments)

        call.__qualname__ = f"{name}_{method.__name__}"
        return inline(call)

    for key, method in vars(Mechanism).items():
        if isinstance(method, FunctionType) and not key.startswith("__"):
            setattr(view, key, bound(method))
    return view

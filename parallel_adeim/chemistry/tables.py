"""Read a mechanism through Cantera, and lay its numbers out for the loops of `mechanism.py`."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array, ratio
from ..core.errors import InputError

#: In J/kmol/K.
GAS_CONSTANT = 8314.46261815324
_FALL_OFF = ("falloff-Troe", "falloff-Lindemann", "falloff-Tsang", "falloff-SRI")
#: The kinds of reactions, in the order in which the tables have them.
_KINDS = (*_FALL_OFF, "three-body-Arrhenius", "Arrhenius")


def load_gas(file: str | os.PathLike[str], phase: str | None) -> Any:
    """Cantera's `Solution`. Raises InputError for what the tables cannot hold."""
    try:
        import cantera
    except ImportError:
        raise InputError("A Mechanism needs Cantera: pip install cantera, or the extra `chemistry`.") from None
    try:
        gas = cantera.Solution(os.fspath(file), phase or "")
    except cantera.CanteraError as error:
        lines = [line for line in str(error).splitlines() if line.strip("* ") and " thrown by " not in line]
        raise InputError(f"Cantera cannot read {file}: " + "\n".join(lines)) from None
    if gas.thermo_model != "ideal-gas":
        raise InputError(f"The phase {gas.name} in {file} is {gas.thermo_model}, and only an ideal gas is supported.")
    for species in gas.species():
        if not isinstance(species.thermo, cantera.NasaPoly2):
            model = species.input_data["thermo"]["model"]
            raise InputError(f"{species.name} in {file} has {model} thermodynamics, and only NASA7 is supported.")
    for reaction in gas.reactions():
        if reaction.reaction_type not in _KINDS:
            raise InputError(
                f"The reaction {reaction.equation} in {file} is of the kind {reaction.reaction_type}. Only Arrhenius, "
                "three-body and fall-off reactions are supported."
            )
    return gas


def thermodynamics(gas: Any) -> dict[str, Array]:
    """A fit is shaped (2, powers, species), with the lower range of temperatures first."""
    coefficients = np.array([species.thermo.coeffs for species in gas.species()]).T
    ranges = np.array([coefficients[8:], coefficients[1:8]])
    of_powers, of_enthalpy, of_entropy = np.split(ranges, [5, 6], axis=1)
    enthalpy = of_powers / np.arange(1, 6)[:, None]
    entropy = np.hstack([of_entropy, of_powers[:, 1:] / np.arange(1, 5)[:, None]])
    by_mass = GAS_CONSTANT / gas.molecular_weights
    # With this, the sums over a reaction give the equilibrium constant of the concentrations.
    entropy[:, 0] += np.log(gas.reference_pressure / GAS_CONSTANT)
    return {
        "molar_masses": gas.molecular_weights,
        "_inverse_masses": 1 / gas.molecular_weights,
        "_middles": coefficients[0],
        "_heat_capacity_fit": of_powers * by_mass,  # of 1, T, …, T⁴
        "_enthalpy_fit": np.hstack([of_enthalpy, enthalpy]) * by_mass,  # of 1, T, …, T⁵
        "_gibbs_fit": np.hstack([enthalpy - entropy, of_enthalpy, 1 - of_powers[:, :1]]),  # of 1, …, T⁴, 1/T, ln T
    }


def _arrhenius(rate: Any, factor: float = 1.0, power: float = 0.0) -> list[float]:
    """Of the rate times factor·T^power."""
    energy = rate.activation_energy / GAS_CONSTANT
    return [factor * rate.pre_exponential_factor, power + rate.temperature_exponent, energy]


def _fall_off(reaction: Any) -> list[float]:
    """The high and the low limit, and F_cent = c₀ + c₁T + c₂·exp(−c₃T) + c₄·exp(−c₅T) + c₆·exp(−c₇/T).

    Last comes 1 for Troe's form of the exponent, or 0 for that of SRI, whose factor d·Tᵉ goes into both limits.
    """
    rate = reaction.rate
    given = [*rate.falloff_coeffs, 0.0, 0.0, 0.0, 0.0, 0.0]
    inverse = ratio(np.not_equal(given, 0), given)
    factor = 1.0, 0.0
    centre = [1.0, 0, 0, 0, 0, 0, 0, 0, 1]
    if rate.sub_type == "Troe":
        share, low, high, last = given[:4]
        centre = [0, 0, (1 - share) * bool(low), inverse[1], share * bool(high), inverse[2], bool(last), last, 1]
    elif rate.sub_type == "Tsang":
        centre[:2] = given[:2]
    elif rate.sub_type == "SRI":
        centre = [0, 0, bool(given[2]), inverse[2], 0, 0, given[0], given[1], 0]
        factor = given[3] or 1.0, given[4]
    return [*_arrhenius(rate.high_rate, *factor), *_arrhenius(rate.low_rate, *factor), *centre]


def _padded(rows: Sequence[Sequence[float]], fill: float, kind: type) -> Array:
    """With a column for each of these rows."""
    return np.array(list(itertools.zip_longest(*rows, fillvalue=fill)) or np.zeros((0, len(rows))), kind)


def kinetics(gas: Any) -> dict[str, Array]:
    """A rate of progress is a product of *factors*: concentrations, then a 1, and then their fractional powers."""
    reactions = sorted(gas.reactions(), key=lambda reaction: _KINDS.index(reaction.reaction_type))
    count = gas.n_species
    powers: list[tuple[int, float]] = []

    def factors(orders: dict[str, float]) -> list[int]:
        found = []
        for name, order in orders.items():
            if order >= 0 and order.is_integer():
                found += [gas.species_index(name)] * int(order)
            else:
                powers.append((gas.species_index(name), order))
                found.append(count + len(powers))
        return found

    forward = [factors(reaction.reactants | reaction.orders) for reaction in reactions]
    backward = [factors(reaction.products if reaction.reversible else {}) for reaction in reactions]
    changes = np.zeros((len(reactions), count))
    for row, reaction in zip(changes, reactions, strict=True):
        row[:] = [reaction.products.get(name, 0) - reaction.reactants.get(name, 0) for name in gas.species_names]
    species, of_reaction = np.nonzero(changes.T)

    fall_off = np.reshape([_fall_off(each) for each in reactions if each.reaction_type in _FALL_OFF], (-1, 15))
    plain = np.reshape([_arrhenius(reaction.rate) for reaction in reactions[len(fall_off) :]], (-1, 3))
    colliders = [reaction.third_body for reaction in reactions if reaction.reaction_type != "Arrhenius"]
    usual = np.array([collider.default_efficiency for collider in colliders], float)
    excess = np.array([[collider.efficiency(name) for collider in colliders] for name in gas.species_names]) - usual
    efficient = np.flatnonzero(excess.any(axis=1))
    return {
        "_arrhenius": np.vstack([fall_off[:, :3], plain, fall_off[:, 3:6]]).T,  # the low limits follow all reactions
        "_centres": fall_off[:, 6:].T,
        "_usual_efficiencies": usual,
        "_efficient": efficient.astype(np.uint32),
        "_excess_efficiencies": excess[efficient],
        "_raised": np.array([each for each, _ in powers], np.uint32),
        "_orders": np.array([order for _, order in powers], float),
        "_forward": _padded(forward, count, np.uint32),
        "_backward": _padded(backward, count, np.uint32),
        "_is_reversible": np.array([reaction.reversible for reaction in reactions], float),
        "_changed": _padded([np.flatnonzero(row).tolist() for row in changes], 0, np.uint32),
        "_changes": _padded([row[row != 0].tolist() for row in changes], 0, float),
        "_first_yield": species.searchsorted(np.arange(count + 1)).astype(np.uint32),
        "_yielding": of_reaction.astype(np.uint32),
        "_yields": changes[of_reaction, species] * gas.molecular_weights[species],
    }


def transport(gas: Any) -> dict[str, Array]:
    """Cantera's quartics in ln T, with the powers along the first axis. They are empty without transport data."""
    masses = gas.molecular_weights
    everyone = range(gas.n_species * (gas.transport_model != "none"))
    if everyone:
        gas.transport_model = "mixture-averaged"
    pairs = [[gas.get_binary_diff_coeffs_polynomial(j, k) for k in everyone] for j in everyone]
    quotients = masses[:, None] / masses
    return {
        "_viscosity_fit": np.reshape([gas.get_viscosity_polynomial(k) for k in everyone], (-1, 5)).T,
        "_conductivity_fit": np.reshape([gas.get_thermal_conductivity_polynomial(k) for k in everyone], (-1, 5)).T,
        "_diffusion_fit": np.reshape(pairs, (len(everyone), len(everyone), 5)).T,
        "_wilke_factors": np.array([quotients**0.25, (8 + 8 / quotients) ** -0.5]),
    }

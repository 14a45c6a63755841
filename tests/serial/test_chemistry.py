"""`Mechanism` against Cantera, in Python and compiled into a problem."""

import cantera
import numpy as np
import pytest
from helpers import thorough
from mpi4py import MPI

from parallel_adeim import InputError, Mechanism, Problem, simulate
from parallel_adeim.grid.model import GridModel

#: What the shipped mechanisms lack.
UNUSUAL = """
- equation: H + O2 (+M) <=> HO2 (+M)
  type: falloff
  low-P-rate-constant: [6.0e+13, -1.5, 2.0e+6]
  high-P-rate-constant: [4.0e+9, 0.4, 0.0]
  SRI: {A: 0.45, B: 797.0, C: 979.0, D: 1.2, E: 0.1}
- equation: 2 OH (+H2O) <=> H2O2 (+H2O)
  type: falloff
  low-P-rate-constant: [2.0e+12, -0.9, -7.0e+6]
  high-P-rate-constant: [7.0e+10, -0.4, 0.0]
  Tsang: {A: 0.9, B: -1.0e-4}
- equation: H + OH (+M) <=> H2O (+M)
  type: falloff
  low-P-rate-constant: [2.0e+16, -2.0, 0.0]
  high-P-rate-constant: [2.0e+10, 0.2, 0.0]
  Troe: {A: 0.7, T3: 1.0e-30, T1: 1.0e+30}
  efficiencies: {H2O: 12.0, N2: 0.0}
- equation: H2 + 0.5 O2 => H2O
  rate-constant: [1.0e+9, 0.0, 1.4e+8]
  orders: {H2: 0.25, O2: 1.5, N2: -0.5}
  negative-orders: true
  nonreactant-orders: true
- equation: 0.5 H2 + 0.5 O2 <=> OH
  rate-constant: [-3.0e+3, 0.5, 1.0e+8]
  negative-A: true
"""
PLOG = """
- equation: H + O2 <=> O + OH
  type: pressure-dependent-Arrhenius
  rate-constants: [{P: 1 atm, A: 1.0e+10, b: 0, Ea: 0}, {P: 2 atm, A: 2.0e+10, b: 0, Ea: 0}]
"""


def written(folder, reactions, transport="mixture-averaged"):
    phase = f"thermo: ideal-gas, kinetics: gas, transport: {transport}, species: [{{h2o2.yaml/species: all}}]"
    (path := folder / "gas.yaml").write_text(f"phases:\n- {{name: gas, {phase}}}\nreactions: {reactions}")
    return path


def random_states(file, count=40):
    gas = cantera.Solution(file)
    random = np.random.default_rng(0)
    states = cantera.SolutionArray(gas, count)
    fractions = random.dirichlet(np.full(gas.n_species, 0.3), count)
    states.TPY = random.uniform(300, 3000, count), 10 ** random.uniform(4, 7, count), fractions
    return states


def assert_rates(rates, states):
    """Relative to what is made and used up, since a net rate may cancel."""
    size = np.abs(states.creation_rates) + np.abs(states.destruction_rates)
    assert (np.abs(rates.T / states.molecular_weights - states.net_production_rates) <= 1e-10 * size).all()


@pytest.mark.parametrize("file", ["h2o2.yaml", "gri30.yaml", None])
def test_rates_and_properties_are_those_of_cantera(tmp_path, file):
    gas = Mechanism.load(file := file or written(tmp_path, UNUSUAL))
    states = random_states(file)
    T, p, Y = states.T, states.P, states.Y.T
    assert_rates(gas.production_rates(T, states.density, Y), states)
    for ours, theirs in [
        (gas.density(T, p, Y), states.density),
        (gas.pressure(T, states.density, Y), p),
        (gas.heat_capacities(T).T * gas.molar_masses, states.partial_molar_cp),
        (gas.enthalpies(T).T * gas.molar_masses, states.partial_molar_enthalpies),
        (gas.heat_capacity(T, Y), states.cp_mass),
        (gas.energy(T, Y), states.int_energy_mass),
        (gas.temperature(states.int_energy_mass, Y), T),
        (gas.temperature_at_enthalpy(states.enthalpy_mass, Y), T),
        (gas.viscosity(T, Y), states.viscosity),
        (gas.conductivity(T, Y), states.thermal_conductivity),
        (gas.diffusivities(T, p, Y).T, states.mix_diff_coeffs),
        (gas.mass_fractions(dict(zip(gas.species, states.X.T, strict=True))), Y),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def vessels(file):
    """Each cell is a closed vessel. The mechanism is an attribute here, and a global in the gallery."""
    mechanism, states = Mechanism.load(file), random_states(file)

    class Vessels(Problem):
        gas = mechanism
        variables, data_names = gas.species, ("energy",)
        derived_names = ("T", "viscosity", "conductivity", *(f"D{k}" for k in range(len(variables))))
        domain, grid, end_time = ((0.0, 1.0),), (len(states.T),), 1e-7

        def data(self):
            return (states.int_energy_mass,)

        def initial(self, x):
            return states.density * states.Y.T

        def derived(self, q):
            masses = self.gas.read(q, 0)
            Y = masses / masses.sum()
            T = self.gas.temperature(q[len(Y)], Y)
            pressure = self.gas.pressure(T, masses.sum(), Y)
            return T, self.gas.viscosity(T, Y), self.gas.conductivity(T, Y), *self.gas.diffusivities(T, pressure, Y)

        def rhs(self, q, x, h, t):
            masses = self.gas.read(q, 0, 0)
            rates = self.gas.production_rates(q[len(masses) + 1, 0], masses.sum(), masses / masses.sum())
            rates *= 1 / self.gas.molar_masses[0]
            return tuple(-(0 - rates) / self.gas.molar_masses * self.gas.molar_masses * self.gas.molar_masses[0])

    return Vessels(), states


@pytest.mark.parametrize("file", ["h2o2.yaml", thorough("gri30.yaml"), thorough(None)])
def test_compiled_methods_get_the_same(tmp_path, file):
    problem, states = vessels(file or written(tmp_path, UNUSUAL))
    model = GridModel(problem, problem.grid, MPI.COMM_SELF)
    state = model.initial_state()
    assert_rates((model.rhs(state, 0.0).reshape(len(states.T), -1) * model.scales).T, states)
    for name, theirs in (("T", states.T), ("viscosity", states.viscosity), ("D3", states.mix_diff_coeffs[:, 3])):
        np.testing.assert_allclose(model.values(state, name), theirs, rtol=1e-10)
    np.testing.assert_allclose(model.values(state, "conductivity"), states.thermal_conductivity, rtol=1e-10)


@pytest.mark.thorough
def test_a_run_follows_canteras_reactor():
    problem, states = vessels("h2o2.yaml")
    result = simulate(problem, {"run.tolerance": 1e-5, "run.end_time": 1e-11})
    gas = cantera.Solution("h2o2.yaml")
    gas.TDY = states[7].TDY
    reactor = cantera.IdealGasReactor(gas, clone=False)
    cantera.ReactorNet([reactor]).advance(1e-11)
    assert result.field("T", -1)[7] - states.T[7] == pytest.approx(reactor.T - states.T[7], rel=1e-3)
    assert not result.summary["warnings"]


def test_what_it_cannot_take_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"H \+ O2 <=> O \+ OH .* pressure-dependent-Arrhenius"):
        Mechanism.load(written(tmp_path, PLOG))
    with pytest.raises(InputError, match="no transport data"):
        Mechanism.load(written(tmp_path, "[]", "none")).viscosity(300.0, np.full(10, 0.1))
    for file, word in (("airNASA9.yaml", "NASA9"), ("nDodecane_Reitz.yaml", "Redlich"), ("lost.yaml", "not found")):
        with pytest.raises(InputError, match=word):
            Mechanism.load(file)
    with pytest.raises(InputError, match="no species h2. Known: H2"):
        Mechanism.load("h2o2.yaml").mass_fractions({"h2": 1})

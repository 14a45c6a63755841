"""Penalties and sources of any size in a `System`, against the same equations without them."""

import numpy as np
import pytest
from helpers import distance, thorough
from scipy import sparse
from scipy.linalg import expm

from parallel_adeim import AdaptiveModel, System

NODES = 41
DT = 1e-4
X = np.linspace(0, 1, NODES)
ENDS = sparse.diags(np.r_[1.0, np.zeros(NODES - 2), 1.0])
MASS = (sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (NODES, NODES)) - 2 * ENDS).tocsr() / (6 * (NODES - 1))
LUMPED = sparse.diags(MASS @ np.ones(NODES)).tocsr()
CONDUCTION = (sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (NODES, NODES)) + ENDS).tocsr() * (NODES - 1)
BUMP = np.exp(-(((X - 0.4) / 0.1) ** 2))


def after(steps, matrix, load, start, mass, **more):
    """The model after so many steps of mass dq/dt = matrix q + load. A lumped mass is divided out."""
    if mass is LUMPED:
        matrix, load, mass = sparse.diags(1 / mass.diagonal()) @ matrix, load / mass.diagonal(), None
    matrix = matrix.tocsr()

    def restrict(rows, columns):
        part = matrix[rows][:, columns]
        return lambda values, t: part @ values + load[rows]

    with AdaptiveModel(System(start, lambda q, t: matrix @ q + load, matrix, restrict, mass=mass, **more), DT) as model:
        for _ in range(steps):
            model.step()
    return model


def exactly(steps, matrix, load, start, mass):
    inverse = np.linalg.inv(mass.toarray())
    augmented = np.vstack([inverse @ np.column_stack([matrix.toarray(), load]), np.zeros(len(start) + 1)])
    return (expm(steps * DT * augmented) @ np.r_[start, 1.0])[:-1]


@pytest.mark.parametrize("mass", [MASS, LUMPED], ids=["consistent", "lumped"])
@pytest.mark.parametrize("penalty", [thorough(1e9), 1e12, thorough(1e16)])
@pytest.mark.parametrize("wall", [1.0, thorough(0.7)])
def test_walls_that_a_penalty_holds(mass, penalty, wall):
    start = np.r_[wall, BUMP[1:-1], 0.0]
    model = after(60, CONDUCTION - penalty * ENDS, penalty * wall * (X == 0), start, mass)
    inner = slice(1, -1)
    load = wall * CONDUCTION[inner, [0]].toarray()[:, 0]
    exact = exactly(60, CONDUCTION[inner, inner], load, start[inner], mass[inner, inner])
    assert distance(model.state()[inner], exact) < 1e-3
    assert model.estimated_error() < 1e-2


@pytest.mark.parametrize("mass", [MASS, LUMPED], ids=["consistent", "lumped"])
@pytest.mark.parametrize("level", [0.0, 1.0])
@pytest.mark.parametrize("source", [1e22, thorough(1e-22), thorough(1e40)])
def test_a_source_of_any_size(mass, level, source):
    model = after(60, CONDUCTION, source * (MASS @ BUMP), np.full(NODES, level * (source > 1)), mass)
    assert distance(model.state() / source, exactly(60, CONDUCTION, MASS @ BUMP, np.zeros(NODES), mass)) < 1e-3
    assert model.estimated_error() < 1e-2


def test_an_absolute_tolerance_leaves_small_differences_out():
    arguments = 60, CONDUCTION, MASS @ BUMP, np.zeros(NODES), MASS
    assert after(*arguments).estimated_error() > 0
    assert after(*arguments, absolute_tolerance=1e-3).estimated_error() == 0

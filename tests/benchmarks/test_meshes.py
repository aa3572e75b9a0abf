"""The solvers of the mesh benchmark converge to their stated limits, at their stated orders."""

import math

import numpy as np
import pytest

from benchmarks.meshes import cases
from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1

SOLVERS = {solver.name: solver for solver in cases.SOLVERS}
ORDERS = {"pendulum": 0.5, "convection": 1, "wing": 1.5, "oscillator": 2, "logistic": 3, "kepler": 4}


def error(name, *counts):
    points = np.random.default_rng(0).random((30, len(SOLVERS[name].ranges)))
    rough, exact = (
        SOLVERS[name].run(points, np.tile(row, (len(points), 1)))[1] for row in (counts, [math.inf] * len(counts))
    )
    return np.sqrt(np.mean((rough - exact) ** 2))


@pytest.mark.parametrize(("name", "order"), ORDERS.items())
def test_a_solver_has_its_order(name, order):
    assert np.log2(error(name, 400) / error(name, 800)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("name", "order"), [("tree", 1), ("reliability", 0.5)])
def test_an_irregular_solver_has_its_order_on_average(name, order):
    assert np.log10(error(name, 100) / error(name, 10_000)) / 2 == pytest.approx(order, abs=0.15)


def test_each_dial_of_the_slab_has_its_own_order():
    assert np.log2(error("slab", 50, math.inf) / error("slab", 100, math.inf)) == pytest.approx(2, abs=0.05)
    assert np.log2(error("slab", math.inf, 50) / error("slab", math.inf, 100)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("name", "targets"), [("slab", {3: 0, 4: 0}), ("reliability", {5: math.inf})])
def test_a_case_tells_its_dials(name, targets):
    assert cases.target_fidelities(cases.generate(SOLVERS[name], "scattered", 0)) == targets


def test_the_finest_runs_reject_a_power_that_the_coarse_ones_ask_for():
    """Under the square root that all rows prefer, the error is four times as large."""
    case = cases.generate(next(own for own in cases.TUNING if own.name == "pendulum"), "scattered", 1)
    model = fit_ar1(AR1MultiFidelityGP(case.X, case.Y, target_fidelities=cases.target_fidelities(case)))
    assert model.estimates()[0].output_power == 1

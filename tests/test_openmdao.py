"""The OpenMDAO adapter, inside that library's components and under its driver."""

import numpy as np
import openmdao.api as om
import pytest

from gpytorch_ar1 import LevelSpec
from gpytorch_ar1.openmdao import AR1Surrogate


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def bowl(a, b):
    return 1 + (a - 0.3) ** 2 + 2 * (b - 0.6) ** 2


def problem_with(component):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("surrogate", component, promotes=["*"])
    return problem


def two_levels(function, shape=(), **options):
    """The cheap level is scaled and tilted, and the designs are not nested."""
    component = om.MultiFiMetaModelUnStructuredComp(nfi=2, default_surrogate=AR1Surrogate(**options))
    component.add_input("a", 0.8)
    component.add_input("b", 0.2)
    component.add_output("y", np.zeros(shape or 1))
    for suffix, count in (("", 10), ("_fi2", 30)):
        a, b = np.random.default_rng(count).random((2, count))
        y = 0.5 * function(a, b) + 0.2 * a if suffix else function(a, b)
        for name, values in {"a": a, "b": b, "y": y.T}.items():
            component.options[f"train_{name}{suffix}"] = values
    return problem_with(component)


def test_a_driver_finds_the_targets_optimum():
    problem = two_levels(bowl)
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    for name in "ab":
        problem.model.add_design_var(name, lower=0, upper=1)
    problem.model.add_objective("y")
    problem.setup()
    assert problem.run_driver().success
    assert [problem[name].item() for name in "aby"] == pytest.approx([0.3, 0.6, 1], abs=0.01)


@pytest.mark.parametrize("power", [1, 0])
def test_the_derivatives_of_a_vector_are_those_of_its_values(power):
    def function(a, b):
        return np.array([bowl(a, b), np.exp(a - b), 2 + np.sin(4 * a * b)])

    problem = two_levels(function, (3,), levels=LevelSpec(kernel="matern52", noise=1e-4), output_power=power)
    problem.setup()
    problem.run_model()
    assert problem["y"] == pytest.approx(function(0.8, 0.2), abs=0.1)
    for name in "ab":
        slopes, centre, ends = problem.compute_totals("y", name)["y", name][:, 0], problem[name].copy(), []
        for step in (1e-4, -1e-4):
            problem[name] = centre + step
            problem.run_model()
            ends.append(problem["y"].copy())
        np.testing.assert_allclose(slopes, (ends[0] - ends[1]) / 2e-4, atol=1e-5)
        problem[name] = centre
        problem.run_model()


def test_one_level_and_several_points_at_once():
    component = om.MetaModelUnStructuredComp(vec_size=2, default_surrogate=AR1Surrogate())
    x, points = np.linspace(0, 3, 12), np.array([0.4, 2.0])
    component.add_input("x", points, training_data=x)
    component.add_output("y", np.zeros(2), training_data=np.sin(x))
    problem = problem_with(component)
    problem.setup()
    problem.run_model()
    assert problem["y"] == pytest.approx(np.sin(points), abs=1e-3)
    np.testing.assert_allclose(problem.compute_totals("y", "x")["y", "x"], np.diag(np.cos(points)), atol=1e-2)


@pytest.mark.parametrize("method", ["predict", "linearize"])
def test_an_untrained_surrogate_says_so(method):
    with pytest.raises(RuntimeError, match="not been trained"):
        getattr(AR1Surrogate(), method)([0.5])

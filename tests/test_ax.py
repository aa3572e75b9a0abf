"""The generator for Ax, through Ax's own client."""

import math
from pathlib import Path

import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.core import Experiment, ParameterType, RangeParameter, SearchSpace
from ax.generation_strategy.generation_strategy import GenerationNode, GenerationStrategy
from ax.utils.sensitivity.sobol_measures import ax_parameter_sens
from scipy.spatial.distance import pdist

from gpytorch_ar1 import LevelSpec, NormalInverseGamma
from gpytorch_ar1.ax import ar1_generator_spec
from tests.released_studies import AX_RUNS, ax_client, drag

pytestmark = pytest.mark.filterwarnings("ignore:::ax", "ignore::RuntimeWarning:botorch")

GRID = np.linspace(0, 1, 1001)
BEST = GRID[np.argmin([drag(x, 1.0) for x in GRID])]


def quick_spec(levels=None):
    spec = ar1_generator_spec([1, 10], levels)
    spec.generator_gen_kwargs["model_gen_options"]["optimizer_kwargs"] = {"num_restarts": 2, "raw_samples": 64}
    return spec


def next_runs(client, count=1):
    return [(run["x"], run["mesh"]) for run in client.get_next_trials(max_trials=count).values()]


def test_parallel_trials_are_different_runs_and_start_at_the_optimum():
    # On four target rows, the default's wider intervals send the first run further out.
    runs = next_runs(ax_client(quick_spec(LevelSpec(integrate="coefficients"))), 3)
    assert len(runs) == 3 and pdist(runs).min() > 0.01
    assert runs[0][0] == pytest.approx(BEST, abs=0.05)


def test_a_batch_has_different_arms():
    client = ax_client(quick_spec())
    arms = client._generation_strategy.gen(client._experiment, n=3)[0][0].arms
    assert len(arms) == 3 and pdist([[arm.parameters["x"], arm.parameters["mesh"]] for arm in arms]).min() > 0.01


@pytest.mark.parametrize(("constraint", "sign"), [("load <= 103", 1), ("load >= -103", -1)])
def test_an_outcome_constraint_moves_the_choice_to_its_edge(constraint, sign):
    def results(x, mesh):
        return {"drag": drag(x, mesh), "load": sign * (100 + 10 * x - (1 - mesh))}

    ((x, _),) = next_runs(ax_client(quick_spec(), constraints=[constraint], results=results))
    assert x == pytest.approx(0.3, abs=0.03)


def test_a_constraint_on_a_sum_counts_all_its_metrics():
    def results(x, mesh):
        return {"drag": drag(x, mesh), "load": 100 + 4 * x, "heat": 3 * x}

    ((x, _),) = next_runs(ax_client(quick_spec(), constraints=["load + 2*heat <= 103"], results=results))
    assert x == pytest.approx(0.3, abs=0.03)


def test_two_objectives_fill_the_widest_gap_of_their_front():
    def results(x, mesh):
        return {"drag": x + 1 - mesh, "lift": math.sqrt(x + 0.1) * (1 + mesh)}

    limits = ["drag <= 0.6", "lift >= 0.5"]
    ((x, _),) = next_runs(ax_client(quick_spec(), "-drag, lift", limits, results))
    assert 0.1 < x < 0.35


def test_a_client_with_level_specs_is_saved_and_loaded(tmp_path):
    levels = [LevelSpec(noise="learn", inputs=[0], link="linear"), LevelSpec(prior=NormalInverseGamma(shape=3, rate=1))]
    ax_client(quick_spec(levels)).save_to_json_file(str(tmp_path / "client.json"))
    client = Client.load_from_json_file(str(tmp_path / "client.json"))
    (spec,) = client._generation_strategy._nodes[0].generator_specs
    assert spec.generator_kwargs["surrogate_spec"].model_configs[0].model_options["levels"] == levels
    assert len(next_runs(client)) == 1


def test_a_client_that_the_first_release_saved_goes_on():
    client = Client.load_from_json_file(str(Path(__file__).parent / "fixtures" / "ax_client_v1.json"))
    trials = client.summarize()
    assert trials["drag"][:-1].tolist() == pytest.approx([drag(*run) for run in AX_RUNS])
    client.mark_trial_abandoned(len(AX_RUNS))
    assert next_runs(client)[0][0] == pytest.approx(BEST, abs=0.1)


@pytest.mark.parametrize("with_noise", [False, True])
def test_both_routes_of_cross_validation_agree_with_explicit_folds(with_noise):
    levels = LevelSpec("matern52", trend="zero", scale=1.0, noise=1e-3, integrate="none")
    client = ax_client(quick_spec(levels))
    next_runs(client)
    adapter = client._generation_strategy.adapter

    def means_and_variances(**options):
        folds = cross_validate(adapter, use_posterior_predictive=with_noise, **options)
        folds.sort(key=lambda fold: fold.observed.arm_name)
        return np.array([[fold.predicted.means[0], fold.predicted.covariance[0, 0]] for fold in folds])

    # Any selector makes Ax build a model per fold.
    explicit = means_and_variances(test_selector=lambda observation: True)
    np.testing.assert_allclose(means_and_variances(), explicit, rtol=1e-4)
    assert (explicit[:, 1] > 1e-6).all()


def test_the_sensitivity_analysis_takes_levels_that_are_no_whole_numbers():
    client = ax_client(quick_spec())
    next_runs(client)
    indices = ax_parameter_sens(client._generation_strategy.adapter, order="total", signed=False, num_mc_samples=256)
    assert indices["drag"]["x"] > 0.8 and 0.005 < indices["drag"]["mesh"] < 0.2
    assert next_runs(client)[0][1] in (0.5, 1.0)


@pytest.mark.parametrize(
    ("kind", "ends", "is_log", "costs"), [("INT", (4, 64), False, [1, 1000]), ("FLOAT", (0.4, 0.05), True, [1, 1])]
)
def test_a_range_of_fidelities_is_a_dial_whose_cost_counts(kind, ends, is_log, costs, tmp_path):
    spec = ar1_generator_spec(costs)
    spec.generator_gen_kwargs["model_gen_options"]["optimizer_kwargs"] = {"num_restarts": 1, "raw_samples": 64}
    mesh = RangeParameter("mesh", ParameterType[kind], *sorted(ends), is_log, is_fidelity=True, target_value=ends[1])
    client = Client()
    client.set_experiment(Experiment(SearchSpace([RangeParameter("x", ParameterType.FLOAT, 0, 1), mesh]), "drag"))
    client.configure_optimization(objective="-drag", outcome_constraints=["load <= 2"] if is_log else None)
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode(name="AR1", generator_specs=[spec])]))
    for x, share in [*((x, 0) for x in (0.0, 0.2, 0.55, 0.8, 1.0)), (0.1, 0.5), (0.6, 0.5), (0.9, 0.5), (0.7, 1)]:
        setting = type(ends[0])(ends[0] * (1 - share) + share * ends[1])
        result = math.cos(5 * x + 1.2) + 0.2 * (1 - share) ** 2 * x
        client.complete_trial(
            client.attach_trial({"x": x, "mesh": setting}), {"drag": result} | ({"load": x} if is_log else {})
        )
    client.save_to_json_file(str(tmp_path / "client.json"))
    ((x, setting),) = next_runs(Client.load_from_json_file(str(tmp_path / "client.json")))
    assert x == pytest.approx((math.pi - 1.2) / 5, abs=0.05)
    assert setting == pytest.approx(ends[costs[0] == costs[1]])

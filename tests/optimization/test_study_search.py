"""Which runs a study chooses."""

import math
import random
import warnings

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

from gpytorch_ar1 import AR1Warning, Study
from tests.optimization.searching import assert_only_the_search_achieves

UNIT, SQUARE = [[0.0], [1.0]], [[0.0, 0.0], [1.0, 1.0]]
FORRESTER_ARGMIN = 0.75725


def forrester(x, level=1):
    target = (6 * x[0] - 2) ** 2 * math.sin(12 * x[0] - 4)
    return target if level == 1 else 0.5 * target + 10 * (x[0] - 0.5) - 5


def bowl(x, level):
    return ((x - 0.3) ** 2).sum() + 0.05 * level * x[0]


def optimized(fn, budget, bounds=UNIT, costs=(1, 10), **options):
    study = Study(bounds, costs=costs, **options)
    study.optimize(fn, budget, progress=False)
    return study


def assert_search_finds(optimum, tolerance, *arguments, **options):
    return assert_only_the_search_achieves(
        tolerance, lambda study: np.abs(study.best_trial.x - optimum).max(), lambda: optimized(*arguments, **options)
    )


def runs_of(study):
    return [(*trial.x.tolist(), trial.level) for trial in study.trials]


def with_forrester_results():
    study = Study(UNIT, costs=[1, 10])
    for level, size in enumerate([10, 4]):
        x = np.linspace(0, 1, size)[:, None]
        study.add(x, level, [forrester(row, level) for row in x])
    return study


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (-1e-8, 0), (1e8, 1e14)])
def test_the_optimum_is_found_in_any_units_and_direction(scale, offset):
    width, direction = abs(scale), "minimize" if scale > 0 else "maximize"
    bounds = [[offset], [offset + width]]
    study = optimized(
        lambda x, level: offset + scale * forrester((x - offset) / width, level), 70, bounds, direction=direction
    )
    assert (study.best_trial.x[0] - offset) / width == pytest.approx(FORRESTER_ARGMIN, abs=0.01)
    assert len(set(runs_of(study))) == len(study.trials)


def test_one_level_is_plain_bayesian_optimisation():
    study = optimized(bowl, 12, [[0, 0], [1, 1]], costs=[1])
    assert len(study.trials) == 12
    assert study.best_trial.x == pytest.approx([0.3, 0.3], abs=0.03)


def test_three_levels_find_the_optimum_of_the_target():
    study = optimized(bowl, 60, costs=[1, 3, 10])
    assert {trial.level for trial in study.trials} == {0, 1, 2}
    assert study.best_trial.x[0] == pytest.approx(0.25, abs=0.02)


def test_a_useless_cheap_level_takes_little_of_the_budget():
    study = assert_search_finds(0.37, 0.005, lambda x, level: (x[0] - 0.37) ** 2 if level else math.sin(17 * x[0]), 100)
    assert sum(trial.cost for trial in study.trials if trial.level == 0) <= 25


def test_a_nearly_free_level_does_not_take_every_turn():
    study = optimized(bowl, 4, costs=[1e-9, 1])
    assert sum(trial.level for trial in study.trials) == 3
    # The initial design alone has 11 runs.
    assert 11 < len(study.trials) <= 60


def test_a_noisy_simulator_is_optimised():
    def run_study():
        generator = np.random.default_rng(0)
        return optimized(lambda x, level: bowl(x, 0) + generator.normal(scale=0.01), 50, SQUARE, costs=[1, 4])

    def typical_regret_of_chosen_runs(study):
        """The best trial alone may be a lucky one. The first two target runs are the initial design."""
        return np.median([bowl(trial.x, 0) for trial in study.trials if trial.level == 1][2:])

    assert_only_the_search_achieves(0.01, typical_regret_of_chosen_runs, run_study)


def test_constant_results_give_new_points():
    study = optimized(lambda x, level: 0.0, 24, costs=[1, 3])
    assert len(set(runs_of(study))) == len(study.trials)
    assert 21 < study.spent <= 24


def test_the_best_row_of_a_table_is_found_with_few_target_runs():
    rows = np.random.default_rng(0).random((200, 2))
    study = optimized(bowl, 60, None, candidates=rows)
    assert study.best_trial.index == np.argmin([bowl(row, 1) for row in rows])
    assert all((trial.x == rows[trial.index]).all() for trial in study.trials)


@pytest.mark.parametrize(
    ("costs", "budget"), [([1, 10], 10), ([1, 10], 11), ([1, 10], 27.5), ([2, 2], 9), ([0.1], 0.35)]
)
def test_any_budget_is_kept_and_ends_on_the_target_level(costs, budget):
    study = optimized(bowl, budget, costs=costs)
    assert budget - costs[-1] < study.spent <= budget
    assert study.trials[-1].level == len(costs) - 1


def test_the_budget_covers_the_whole_life_of_a_study():
    study = optimized(bowl, 3, costs=[1])
    study.optimize(bowl, 3, progress=False)
    assert len(study.trials) == 3
    study.optimize(bowl, 5, progress=False)
    assert len(study.trials) == 5


def test_the_seed_alone_decides_the_trials_and_no_global_state_changes():
    def global_state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        return generators, torch.get_default_dtype(), torch.get_num_threads(), list(warnings.filters)

    def by_hand(seed, look_at_model=False):
        study = Study(UNIT, costs=[1, 10], seed=seed)
        for number in range(13):
            trial = study.ask()
            study.tell(trial, forrester(trial.x, trial.level))
            if look_at_model and number == 10:
                assert study.model is not None
        return runs_of(study)

    first = by_hand(seed=1)
    before = global_state()
    assert by_hand(seed=1, look_at_model=True) == first != by_hand(seed=2)
    assert global_state() == before


def test_earlier_results_replace_the_initial_design():
    with torch.inference_mode():
        assert with_forrester_results().ask().x[0] == pytest.approx(FORRESTER_ARGMIN, abs=0.05)


def test_pending_trials_are_kept_apart():
    study = with_forrester_results()
    trials = [study.ask() for _ in range(5)]
    assert sum(abs(trial.x[0] - FORRESTER_ARGMIN) < 0.1 for trial in trials) >= 3
    for level in (0, 1):
        assert (pdist(np.reshape([trial.x for trial in trials if trial.level == level], (-1, 1))) > 1e-4).all()
    assert study.spent == sum(trial.cost for trial in trials)


def test_asking_without_telling_gives_distinct_runs_of_both_levels():
    study = Study(UNIT, costs=[1, 10])
    levels = [study.ask().level for _ in range(60)]
    assert len(set(runs_of(study))) == 60
    assert 3 <= sum(levels) <= 10


def test_a_failing_region_is_recorded_and_avoided(caplog):
    def simulate(x, level):
        if x[0] > 0.6:
            raise RuntimeError("diverged")
        return bowl(x, 0)

    study = optimized(simulate, 60, [[0, 0], [1, 1]], costs=[1, 4])
    failed = [trial for trial in study.trials if trial.state == "failed"]
    assert {trial.error for trial in failed} == {"RuntimeError: diverged"}
    assert "diverged" in caplog.text
    assert sum(trial.cost for trial in failed) < 0.2 * study.spent
    assert study.best_trial.x == pytest.approx([0.3, 0.3], abs=0.03)


def test_an_optimum_on_the_edge_of_a_failing_region_is_approached():
    assert_search_finds(0.66, 0.01, lambda x, level: math.nan if x[0] > 0.66 else -x[0], 16, costs=[1])


def test_a_huge_penalty_is_avoided_like_a_failure():
    with pytest.warns(AR1Warning, match="looks like a penalty"):
        assert_search_finds(0.37, 0.005, lambda x, level: 1e300 if x[0] > 0.6 else (x[0] - 0.37) ** 2, 10, costs=[1])


def test_a_cheap_level_that_always_fails_is_given_up():
    study = assert_search_finds(0.37, 0.005, lambda x, level: (x[0] - 0.37) ** 2 if level else None, 100)
    assert sum(trial.cost for trial in study.trials if trial.level == 0) <= 20


def test_a_simulator_that_always_fails_ends_without_a_best_trial():
    with pytest.warns(AR1Warning, match="failures in a row"):
        study = optimized(lambda x, level: None, 80)
    assert study.best_trial is None
    assert len(set(runs_of(study))) == len(study.trials)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_cheap_level_that_ranks_two_wells_wrongly_does_not_hold_the_search(seed):
    def wells(x, level):
        depths = [0.7, 1.0] if level else [1.0, 0.4]
        return -np.dot(depths, np.exp(-(((x[0] - np.array([0.2, 0.77])) / 0.1) ** 2)))

    assert_search_finds(0.77, 0.005, wells, 130, seed=seed)

"""What a study learns besides its objective: where runs fail, what they cost, and whether it has converged."""

import math

import numpy as np
import pytest
import torch

from gpytorch_ar1 import Study
from gpytorch_ar1.optimization.samplers.classifier import Classifier, fit_classifier

UNIT, SQUARE = [[0.0], [1.0]], [[0.0, 0.0], [1.0, 1.0]]


def with_results(simulate, points, bounds=UNIT, costs=(1, 10), **options):
    """A study that knows the results at each level's points."""
    study = Study(bounds, costs=costs, **options)
    for level, rows in enumerate(points):
        rows = np.reshape(rows, (len(rows), -1))
        study.add(rows, level, [simulate(row, level) for row in rows])
    return study


def step(study, simulate, **options):
    trial = study.ask(**options)
    study.tell(trial, simulate(trial.x, trial.level))
    return trial


def test_the_classifier_agrees_with_draws_from_its_prior_that_fit_the_verdicts():
    x, levels = np.array([0.1, 0.4, 0.7, 0.9, 0.2, 0.55, 0.55]), np.array([0, 0, 0, 1, 1, 0, 1])
    passed = np.array([True, True, False, False, True])
    distances = math.sqrt(5) * abs(x[:, None] - x) / 0.4
    prior = (1 + (1 + distances + distances**2 / 3) * np.exp(-distances)) * (1 + 0.3 * (levels[:, None] == levels))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(7), prior + 0.1 * np.eye(7), 400_000)
    kept = draws[((draws[:, :5] > 0) == passed).all(axis=1), 5:]
    classifier = Classifier(*map(torch.tensor, (x[:5, None], levels[:5], passed)), 0.4, 0.3, 0.1)
    log_chance, shares = classifier(torch.tensor(x[5:6, None]), 2)
    assert log_chance.exp()[0].tolist() == pytest.approx((kept > 0).mean(axis=0), abs=0.02)
    assert shares[0, 0].item() == pytest.approx(np.corrcoef(kept.T)[0, 1] ** 2, abs=0.02)
    assert classifier.log_evidence == pytest.approx(math.log(len(kept) / len(draws)), abs=0.05)


def test_the_classifier_tells_an_edge_from_failures_by_chance():
    generator = torch.Generator().manual_seed(0)
    x, levels = torch.rand(60, 2, generator=generator, dtype=torch.float64), torch.zeros(60, dtype=torch.long)
    edge, chance = x[:, 0] < 0.7, torch.rand(60, generator=generator) < 0.8
    assert fit_classifier(x, levels, edge)(x[~edge], 1)[0].exp().median() < 0.05
    assert fit_classifier(x, levels, chance)(x[~chance], 1)[0].exp().min() > 0.3


@pytest.mark.parametrize("is_check", [False, True])
def test_cheap_runs_find_the_edge_of_the_failures_for_the_target(is_check):
    def simulate(x, level):
        result = {"y": x[0] + 0.1 * level, "holds": x[0] < 0.66}
        return result if is_check or result["holds"] else None

    goals = {"objectives": {"y": "maximize"}, "constraints": {"holds": (0.5, None)} if is_check else None}
    study = with_results(simulate, [np.linspace(0, 1, 11), [0.1, 0.3, 0.95]], **goals)
    while (trial := step(study, simulate)).level == 0:
        pass
    assert 0.63 < trial.x[0] < 0.66
    assert trial.x[0] <= study.recommend().x[0] < 0.66


def test_the_target_is_tried_where_only_a_cheap_level_has_crashed():
    def simulate(x, level):
        return -x[0] if level or x[0] < 0.66 else None

    assert with_results(simulate, [np.linspace(0, 1, 11), [0.1, 0.3, 0.65]]).ask(level=1).x[0] > 0.7


def test_cheap_runs_show_where_the_target_is_affordable():
    def simulate(x, level):
        return {"value": np.cos(4 * np.pi * x[0]) - 0.1 * x[0], "cost": 10 ** (level + 2 * x[0] - 1)}

    study = with_results(simulate, [np.linspace(0, 1, 15), [0.55, 1.0]])
    # The target's runs have cost 56 on average, and one at the better optimum would cost 32.
    best = study.optimize(simulate, 10, progress=False, callbacks=[lambda _, trial: trial.level and study.stop()])
    assert 0.15 < best.x[0] < 0.3 and study.spent <= 10


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_without_noise_the_recommendation_is_no_worse_than_the_best_run(seed):
    def profit(x, level=0):
        margin = 1 - 6 * ((x - [0.3, 0.6]) ** 2).sum()
        return margin if margin > 0 else 50 * margin

    points = np.random.default_rng(seed).random((14, 2))
    study = with_results(profit, [points], SQUARE, [1], direction="maximize")
    assert profit(study.recommend().x) >= study.best_trial.value - 1e-9


def test_a_wide_search_takes_its_slopes_from_cheap_runs_near_the_best_run():
    def simulate(x, level):
        return (np.arange(1, 11) * abs(x - 0.3) ** 2.5).sum() + 0.01 * level

    points = np.random.default_rng(0).random((22, 10))
    study = with_results(simulate, [points, points[:2]], [[0] * 10, [1] * 10])
    start, trials = study.best_trial, [step(study, simulate) for _ in range(11)]
    assert [trial.level for trial in trials] == [0] * 10 + [1]
    assert max(abs(trial.x - start.x).max() for trial in trials) <= 0.2 + 1e-9
    assert trials[-1].value < 0.6 * start.value
    # The last cheap runs try the step.
    assert max(trial.value for trial in trials[7:10]) < min(trial.value for trial in trials[:7])


def test_a_wide_search_does_not_sample_an_unrelated_level():
    points = np.random.default_rng(0).random((30, 10))
    study = with_results(lambda x, level: x[level], [points, points[:15]], [[0] * 10, [1] * 10])
    assert study.ask().level == 1


def test_a_study_tells_improving_from_converged_and_stalled():
    def report(points, tolerance=None, simulate=lambda x, level: (x[0] - 0.5) ** 2):
        return with_results(simulate, [points], costs=[1]).convergence(tolerance)

    assert report([0, 1, 0.2, 0.8, 0.3, 0.6, 0.5]).state == "improving"
    converged = report([0.5, 0, 1, 0.2, 0.8, 0.3, 0.6])
    assert (converged.state, converged.idle_runs) == ("converged", 6)
    stalled = report(points := [0.3, 0, 1, 0.1, 0.9, 0.2, 0.8])
    assert (stalled.state, stalled.expected_gain) == ("stalled", pytest.approx(0.2**2, rel=0.1))
    assert report(points, 0.045).state == "converged"
    assert report(points, simulate=lambda x, level: None).state == "stalled"
    with pytest.raises(ValueError, match="0 or more"):
        report(points, -1)
    with pytest.raises(ValueError, match="one objective"):
        Study(UNIT, costs=[1], direction="explore").convergence()

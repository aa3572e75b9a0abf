"""The study benchmark has the variety that it claims, and its stored runs are those of its problems."""

import numpy as np
import pytest
import torch
from torch.quasirandom import SobolEngine

from benchmarks.optimization import suite
from benchmarks.optimization.records import shipped_runs

TUNING, HELD_OUT = suite.tuning_and_held_out()


def test_either_set_has_every_kind_of_cheap_level():
    for names in (TUNING, HELD_OUT):
        assert {name.split("-")[1] for name in names} == {"good", "shifted", "stretched", "curved", "poor"}
    assert len(TUNING) == 2 * len(HELD_OUT) == 14


def test_the_stored_runs_are_of_todays_problems():
    shipped = shipped_runs()
    shipped |= suite.reused_runs(shipped)
    for name, problem in (TUNING | HELD_OUT).items():
        for seed in range(5):
            values, (lower, upper) = np.ravel(shipped[f"{name}-single-{seed}"]["values"]), problem.bounds
            first = SobolEngine(len(lower), scramble=True, seed=seed).draw(dtype=torch.float64).numpy()[0]
            assert values[0] == pytest.approx(problem(lower + first * (upper - lower), problem.target_level)[0], 1e-5)
            assert len(values) == problem.target_runs and values.min() >= problem.minimum - 1e-6

"""The regression benchmark spoils the runs that it says it does, and its ratios are right."""

import numpy as np
import pytest

from benchmarks.regression import synthetic, wide
from benchmarks.regression.case import Case
from benchmarks.regression.scores import Score, comparison


def departures(design, seed):
    """A case on the unit cube, and how far each of its runs is from the truth, in spreads of its level."""
    function = next(function for function in synthetic.TUNING if function.name == "borehole")
    case = synthetic.generate(function, design, seed)
    truths, levels = np.array(function.levels(*case.X[:, :-1].T)), case.X[:, -1].astype(int)
    return case, (case.Y[:, 0] - truths[levels, np.arange(len(levels))]) / truths.std(1)[levels]


def test_a_spiky_case_records_its_bad_rows(tmp_path):
    case, errors = departures("spiky", 0)
    case.save(tmp_path)
    loaded = Case.load(tmp_path / f"{case.name}.npz")
    assert loaded.bad_rows.tolist() == np.flatnonzero(abs(errors) > 1e-9).tolist()
    assert len(loaded.bad_rows) == 5
    assert np.array_equal(loaded.without_bad_rows().Y, case.Y[abs(errors) < 1e-9])


def test_varying_noise_grows_tenfold():
    cases, errors = zip(*(departures("varying", seed) for seed in range(20)), strict=True)
    slope, _ = np.polyfit(np.concatenate([case.X[:, 0] for case in cases]), np.log10(abs(np.concatenate(errors))), 1)
    assert slope == pytest.approx(1, abs=0.1)


def test_wide_solvers_give_the_textbook_answers_of_uniform_inputs():
    assert wide.network(*np.zeros((40, 1)))[-1] == pytest.approx(5 / 4)
    assert wide.darcy(*np.zeros((24, 1)))[-1] == pytest.approx(1)
    assert wide.building(*np.ones((16, 1)))[-1] == pytest.approx(2 * np.sin(np.pi / 66))


def test_a_comparison_uses_the_cases_that_both_have():
    results = {"a": Score(0.4, 0, 1.0), "b": Score(0.1, 0, 0.8), "c": Score(9, 0, 0)}
    reference = {"a": Score(0.05, 0, 0.5), "b": Score(0.2, 0, 0.5), "c": None}
    row = comparison(results, reference, {"all": list("abc")}).splitlines()[-1]
    assert row == "| all | 2 | 2.000 | 8.00 (a) | 0.900 | 0.500 | 0.80 |"

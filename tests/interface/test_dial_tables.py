"""Continuous fidelities in the tables that users keep, and rows that cannot show their limit."""

import copy
import functools
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, fit_ar1
from tests.meshes import ladder, limit, scattered
from tests.problems import assert_close, points

X, Y = ladder(counts=(16, 10, 6))
CELLS, SIZE = {"target_fidelities": {"cells": math.inf}}, {"target_fidelities": {2: 0.0}}
RUNS = pd.DataFrame({"cells": 1 / X[:, 2], "a": X[:, 0], "b": X[:, 1], "y": Y})
TESTS = pd.DataFrame(points(8, seed=5).numpy(), columns=["a", "b"]).assign(y=lambda rows: 2 * limit(rows.to_numpy()))
ONE_MESH = np.c_[scattered(32)[0][:, :2], np.full(32, 0.3)]


@functools.cache
def stacked():
    """Experiments, whose frame has no column for the mesh, above a solver."""
    tables = [RUNS.drop(columns="y"), TESTS[["b", "a"]][:6]], [RUNS["y"], TESTS["y"][:6]]
    with warnings.catch_warnings(action="error", category=AR1Warning):
        return fit_ar1(AR1MultiFidelityGP.from_levels(*tables, **CELLS))


def test_a_level_without_the_dial_leaves_it_out_or_blank_in_later_rows_too():
    model, new = stacked(), TESTS[6:].assign(cells=np.nan, level=1)
    assert_close(model.predict(new).mean[:, 0], new["y"], 0.02)
    assert_close(model.posterior(new).mean, model.predict(new).mean, 1e-9)
    added = model.condition_on_observations(new, new["y"])
    assert added.train_inputs[0][-2:, 0].isinf().all()
    replaced, rows = copy.deepcopy(model), added.train_inputs[0]
    replaced.set_train_data(rows.nan_to_num(posinf=math.nan), added.train_targets, strict=False)
    assert torch.equal(replaced.train_inputs[0], rows)
    with pytest.raises(ValueError, match="'cells' is blank or NaN in rows 6, 7"):
        model.condition_on_observations(new.assign(level=0), new["y"])


def test_a_querys_dial_is_read_by_name_and_label():
    model, rows = stacked(), RUNS.loc[[3, 30]]
    assert_close(model.predict(rows.set_index("cells"), 0).mean[:, 0], rows["y"], 1e-4)
    for arguments, message in [
        ({"fidelity": {"cells": rows["cells"][::-1]}}, "different orders"),
        ({"fidelity": {"cells": 4, 0: 8}}, "one column twice"),
        ({"fidelity": {"cells": [4, 0]}}, "'cells' is 0 in row 30"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(rows, **arguments)


def test_a_mesh_in_the_wrong_argument_is_pointed_to_the_right_one():
    model = AR1MultiFidelityGP(X, Y, **SIZE)
    for arguments in [(X,), (X[:, :2], 0.1)]:
        with pytest.raises(ValueError, match="fidelity="):
            model.predict(*arguments)


@pytest.mark.parametrize(
    ("frame", "inputs", "output", "key"),
    [
        (RUNS, ["a", "b", "cells"], "y", "Cells "),
        (RUNS, ["a", "b", "cells"], "y", -1),
        (RUNS.set_axis(range(4), axis=1), [1, 2], 3, 0),
    ],
    ids=["case", "index", "numbered columns"],
)
def test_a_frames_dial_is_found_however_it_is_named(frame, inputs, output, key):
    model = AR1MultiFidelityGP.from_dataframe(frame, inputs, output, target_fidelities={key: math.inf})
    assert model.target_fidelities == {2: math.inf}
    assert_close(model.train_inputs[0], RUNS[["a", "b", "cells"]].to_numpy(), 0)


def test_indices_from_either_end_name_the_same_dial():
    model = AR1MultiFidelityGP.from_levels([X, X], [Y, 2 * Y], target_fidelities={np.int64(-1): 0})
    assert (model.target_fidelities, model.fidelity_feature) == ({2: 0}, 3)
    model = AR1MultiFidelityGP(*scattered(20, 2), data_fidelities=[2, 3], target_fidelities={-2: 0, -1: math.inf})
    assert (model.target_fidelities, model.fidelity_feature) == ({2: 0, 3: math.inf}, None)


def test_a_last_input_is_not_silently_read_as_levels():
    inputs = RUNS[["cells", "a"]].assign(blades=2 + RUNS.index % 2)
    with pytest.warns(AR1Warning, match=r"'blades', is read as the level column.*fidelity_feature=None"):
        AR1MultiFidelityGP(inputs, Y, **CELLS)
    with warnings.catch_warnings(action="error", category=AR1Warning):
        AR1MultiFidelityGP(inputs, Y, fidelity_feature=2, **CELLS)
        AR1MultiFidelityGP.from_dataframe(inputs.assign(y=Y), ["a"], "y", "blades", **CELLS)


def test_a_loop_that_has_run_mostly_at_the_target_is_told_to_name_it():
    rows = np.random.default_rng(0).random((14, 2))
    rows[5:, 1] = 1.0
    with pytest.warns(AR1Warning) as caught:
        AR1MultiFidelityGP(rows, rows.sum(1), data_fidelities=[1])
    assert any("6 discrete levels" in str(own.message) and "{1: 1.0}" in str(own.message) for own in caught)


@pytest.mark.parametrize(
    "build",
    [
        lambda: AR1MultiFidelityGP(X, np.c_[Y, np.where(X[:, 2] == 0.4, Y, np.nan)], **SIZE),
        lambda: AR1MultiFidelityGP(np.stack([X, ONE_MESH]), np.stack([Y, Y])[..., None], **SIZE),
        lambda: AR1MultiFidelityGP(X, Y, **SIZE).set_train_data(ONE_MESH, Y),
        lambda: AR1MultiFidelityGP.from_levels([X[:16], X[16:26]], [Y[:16], Y[16:26]], **SIZE),
    ],
    ids=["an output", "a set of a batch", "new data", "each level"],
)
def test_rows_on_one_mesh_are_refused_wherever_they_are(build):
    with pytest.raises(ValueError, match=r"in every row with .*shows nothing of its effect"):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AR1MultiFidelityGP(X, np.c_[Y, np.where(X[:, 2] > 0.1, Y, np.nan)], **SIZE), "two values"),
        (lambda: AR1MultiFidelityGP(X, Y, **SIZE).set_train_data(X[:26], Y[:26], strict=False), "two values"),
        (lambda: AR1MultiFidelityGP.from_levels([ONE_MESH, X], [Y, Y], **SIZE), "no error there"),
    ],
    ids=["an output", "new data", "the cheapest level"],
)
def test_too_few_meshes_are_pointed_out_wherever_they_are(build, message):
    with pytest.warns(AR1Warning, match=message):
        build()


def test_a_target_at_the_wrong_end_is_pointed_out():
    with pytest.warns(AR1Warning, match="changes ever faster as 'cells' nears its target of 0"):
        fit_ar1(AR1MultiFidelityGP.from_dataframe(RUNS, ["a", "b"], "y", target_fidelities={"cells": 0}))


def test_a_target_that_float32_has_rounded_is_the_target():
    with warnings.catch_warnings(action="error", category=AR1Warning):
        AR1MultiFidelityGP(torch.tensor(X[16:]).float(), Y[16:], target_fidelities={2: 0.1})

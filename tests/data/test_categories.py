"""The labels of categorical inputs, and their codes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from botorch.acquisition.utils import get_optimal_samples

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, LevelSpec, fit_ar1
from tests.alloys import INPUTS, QUERY, build, model, runs, simulated
from tests.problems import assert_close, rmse


def relabelled(frame, labels):
    return frame.assign(alloy=frame.alloy.map(dict(zip(("alu", "brass", "steel"), labels, strict=True))))


@pytest.mark.parametrize("labels", [(0.1, 0.25, 2.5), (4100231, 4100232, 9000000)])
def test_fractions_and_part_numbers_are_labels_like_any_other(labels):
    twins = runs()[:6].assign(mesh="fine")
    twins = simulated(twins.assign(alloy=twins.alloy.map({"alu": "brass", "brass": "alu", "steel": "steel"})))
    frame = pd.concat([runs(), twins])
    expected = fit_ar1(build(frame)).predict(QUERY).mean
    other, query = fit_ar1(build(relabelled(frame, labels))), relabelled(QUERY, labels)
    assert_close(other.predict(query).mean, expected, 1e-9)
    assert_close(other.predict(query.astype({"alloy": np.float32})).mean, expected, 1e-9)


def test_whole_labels_keep_their_codes_among_others():
    assert build(relabelled(runs(), (0.5, 2, 3))).categories == {"alloy": {"0.5": 0, "2": 2, "3": 3}}


def test_codes_that_would_be_merged_or_mixed_with_labels_are_refused():
    frame = relabelled(runs(), (4100231, 4100232, 9000000))
    with pytest.raises(ValueError, match="Number them from 0"):
        AR1MultiFidelityGP.from_levels([frame[INPUTS].to_numpy()], [frame.drag.to_numpy()], categorical=[1])
    codes = relabelled(runs(), (0, 1, 2))[INPUTS].to_numpy()
    with pytest.raises(ValueError, match="labels on some levels and codes on others"):
        AR1MultiFidelityGP.from_levels([runs()[INPUTS], codes], [frame.drag] * 2, categorical="alloy")


@pytest.mark.parametrize("categorical", [True, [False, True, False], {"alloy": ["steel", "brass", "alu"]}])
def test_flags_and_dicts_are_no_columns(categorical):
    with pytest.raises(ValueError, match="List the columns"):
        build(categorical=categorical)
    with pytest.raises(ValueError, match="List the columns"):
        AR1MultiFidelityGP.from_levels([runs()[INPUTS]], [runs().drag], categorical=categorical)


def test_columns_of_the_wrong_kind_are_pointed_out():
    with pytest.warns(AR1Warning, match="Most categories of 'angle'"):
        build(categorical=["alloy", "angle"])
    with pytest.warns(AR1Warning, match=r"\['alloy'\] have a categorical dtype"):
        build(relabelled(runs(), (1, 2, 3)).astype({"alloy": "category"}), categorical=None)


@pytest.mark.filterwarnings("error::UserWarning")
def test_in_polars_only_an_enum_declares_a_new_category():
    query = pl.DataFrame({"speed": [3.0], "angle": [0.2], "alloy": ["stele"]})
    with pytest.raises(ValueError, match="holds 'stele'"):
        model().predict(query.cast({"alloy": pl.Categorical}))
    assert model().predict(query.cast({"alloy": pl.Enum(["stele"])})).stddev > 0.5


def test_a_fantasy_tells_one_new_category_from_another():
    seen, other = (QUERY[:1].assign(alloy=pd.Categorical([name])) for name in ("titanium", "zinc"))
    y = torch.tensor([[30.0]]).double()
    fantasy, real = (model().condition_on_observations(seen, values) for values in (y[None], y))
    assert_close(fantasy.posterior(other).mean[0], real.posterior(other).mean, 1e-6)


def test_categories_alone_do_not_lower_the_precision():
    only = AR1MultiFidelityGP.from_dataframe(runs(), "alloy", "drag", "mesh", ["coarse", "fine"], categorical="alloy")
    assert_close(only.train_targets, runs().drag, 0)


def test_a_tiny_range_holds_a_category_for_botorchs_optimal_samples():
    bounds = torch.tensor([[1, 1 - 1e-6, 0, 1 - 1e-6], [50, 1, 1, 1]], dtype=torch.float64)
    _, values = get_optimal_samples(model(), bounds, 2, num_restarts=2, raw_samples=32)
    # The other alloys reach less than half of that.
    brass = pd.DataFrame({"speed": np.linspace(1, 50, 100), "alloy": "brass", "angle": 1.0})
    assert_close(values, model().predict(brass).mean.max().item(), 1.5)


def test_lengthscales_by_name_beside_categories_and_ignored_inputs():
    levels = [LevelSpec(lengthscale={"alloy": 3, "speed": 20}, inputs=["speed", "alloy"]), LevelSpec()]
    assert_close(fit_ar1(build(levels=levels)).estimates()[0].lengthscale, [20, 3, np.inf], 1e-9)
    with pytest.raises(ValueError, match=r"codes that model\.categories lists"):
        LevelSpec(inducing_points=runs()[INPUTS])


@pytest.mark.parametrize("is_replaced", [False, True])
def test_rows_that_vary_an_ignored_input_ask_for_a_fit(is_replaced):
    frame = runs()
    old = fit_ar1(build(simulated(frame.assign(alloy=frame.alloy.where(frame.mesh == "fine", "steel")))))
    with pytest.warns(AR1Warning, match=r"Level 0 ignores \['alloy'\]"):
        new = old.set_train_data(frame, frame) or old if is_replaced else old.condition_on_observations(frame, frame)
    assert rmse(fit_ar1(new).predict(QUERY).mean, QUERY.drag) < 0.2


def test_a_level_without_rows_has_paths():
    cheap = fit_ar1(build(runs((30, 0)), warn=False))
    assert_close(cheap.sample_paths(400)(QUERY).var(0) / cheap.posterior(QUERY).variance, 1, 0.25)


def test_cheap_rows_that_differ_in_an_ignored_input_alone_are_repeats():
    grid, (fine, x) = np.mgrid[0:1:9j, 0:1:4j].reshape(2, -1).T, np.split(np.random.default_rng(0).random((58, 2)), [8])
    ys, levels = (
        [np.sin(9 * grid[:, 0]), 1.5 * np.sin(9 * fine[:, 0]) + fine[:, 1]],
        [LevelSpec(inputs=[0]), LevelSpec()],
    )
    padded = fit_ar1(AR1MultiFidelityGP.from_levels([grid, fine], ys, levels))
    assert padded.estimates()[0].num_rows == 9
    assert rmse(padded.predict(x).mean, 1.5 * np.sin(9 * x[:, 0]) + x[:, 1]) < 0.005

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from gpytorch_ar1 import nested_design

sizes = st.lists(st.integers(0, 25), min_size=1, max_size=4).map(lambda values: sorted(values, reverse=True))


def assert_nested(designs, sizes, bounds):
    assert [len(design.unique(dim=0)) for design in designs] == sizes
    assert ((designs[0] >= bounds[0]) & (designs[0] <= bounds[1])).all()
    for lower, upper in pairwise(designs):
        assert set(map(tuple, upper.tolist())) <= set(map(tuple, lower.tolist()))


@settings(max_examples=15)
@given(sizes=sizes, more=st.integers(0, 6), width=st.integers(1, 4), seed=st.integers(0, 99))
def test_designs_are_nested_and_stay_so_as_they_grow(sizes, more, width, seed):
    bounds = torch.tensor([[-3.0] * width, [50.0] * width]).double()
    designs = nested_design(bounds, sizes, seed)
    assert_nested(designs, sizes, bounds)
    larger = [size + more for size in sizes]
    grown = nested_design(bounds, larger, seed, existing=designs)
    assert_nested(grown, larger, bounds)
    assert all(torch.equal(new[: len(old)], old) for new, old in zip(grown, designs, strict=True))


def test_every_level_is_a_latin_hypercube_that_spreads_out_more_than_a_random_one():
    for design in nested_design([[0] * 3, [1] * 3], [40, 10]):
        size = len(design)
        assert ((design * size).long().sort(0).values == torch.arange(size)[:, None]).all()
        random = [pdist(qmc.LatinHypercube(3, seed=seed).random(size)).min() for seed in range(20)]
        assert pdist(design).min() > np.quantile(random, 0.9)


def test_a_growing_level_reuses_cheaper_runs():
    old = nested_design([[0, 0], [1, 1]], [20, 4])
    new = nested_design([[0, 0], [1, 1]], [20, 9], existing=old)
    assert torch.equal(new[0], old[0]) and len(new[1]) == 9


def test_along_a_distribution_the_slices_are_equally_likely_and_stay_so_as_a_design_grows():
    inputs = {"load": stats.lognorm(0.5), "span": (8, 12), "mach": 0.8}
    old = nested_design(inputs, [20, 5])
    frames = [pd.DataFrame(design.numpy(), columns=list(inputs)).iloc[:, ::-1] for design in old]
    new = nested_design(inputs, [40, 10], existing=frames)
    assert torch.equal(new[0][:20], old[0]) and torch.equal(new[1][:5], old[1])
    assert torch.equal(nested_design(list(inputs.values()), [20, 5])[0], old[0])
    for design in (*old, new[0]):
        load, span, mach = design.numpy().T
        for unit in (inputs["load"].cdf(load), (span - 8) / 4):
            assert len(set((unit * len(design)).astype(int))) >= 0.9 * len(design)
        assert (mach == 0.8).all()


def test_large_designs_and_seeds():
    first, again, other = (nested_design([[0, 0], [1, 1]], [3000, 5], seed)[0] for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert qmc.discrepancy(first.numpy()) < 1e-5


@pytest.mark.parametrize(
    ("bounds", "sizes", "existing", "message"),
    [
        ([[1, 1], [0, 2]], [4], None, "lower ends, then upper ends"),
        ({"a": stats.norm(), "b": (1, 0)}, [4], None, "bounds of b"),
        ([stats.norm(0, -1)], [4], None, "distribution of input 0"),
        ([[0], [1]], [4, 8], None, "cheapest, largest level first"),
        ([[0], [1]], [4.5], None, "whole number"),
        ([[0], [1]], [1], [[[0.1], [0.2]]], "Raise that size"),
        ([[0], [1]], [3, 2], [[[0.1]]], "must hold 2 designs"),
    ],
)
def test_bad_arguments_are_refused(bounds, sizes, existing, message):
    with pytest.raises(ValueError, match=message):
        nested_design(bounds, sizes, existing=existing)

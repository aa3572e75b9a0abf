"""Le Gratiet's "Bayesian analysis of hierarchical multi-fidelity codes", with each printed figure beside ours.

    python tutorials/reproduce_paper.py [--bed fluidized_bed.csv]

The fluidized-bed table is not shipped. It has one row per run, with the columns run, Hr, Tr, Ta, Rf, Pa, Vf, T_2, T_3
and T_exp (Dewettinck et al., 1999; Qian and Wu, 2008). Pictures are written to the current folder.
"""

import argparse
import os
import timeit
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib import pyplot as plt

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, NormalInverseGamma, fit_ar1
from gpytorch_ar1.plots import plot_cross_validation, plot_slice

IS_SMALL = bool(os.environ.get("SMOKE_TEST"))
GRID, COARSE = np.linspace(0, 1, 101), np.linspace(0, 1, 11)
# The paper's settings: no noise, and estimates plugged in. Its Gaussian θ is √2 times GPyTorch's length-scale.
PAPER = LevelSpec(kernel="rbf", trend="constant", noise=0.0, integrate="none")
ROOT_TWO = np.sqrt(2)


def compare(name: str, printed: str, ours: Any) -> None:
    print(f"  {name:38} paper {printed:22} ours {', '.join(f'{value:.5g}' for value in np.ravel(ours))}")


def fit(xs: Sequence[Any], ys: Sequence[Any], levels: Any = None, objective: str = "map") -> AR1MultiFidelityGP:
    return fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, levels, warn=False), objective)


def scores(model: AR1MultiFidelityGP, x: np.ndarray, truth: np.ndarray) -> tuple[float, float, float]:
    """RMSE, Q² in per cent, and the largest error."""
    error = model.predict(x).mean[:, 0].numpy() - truth
    return np.sqrt(np.mean(error**2)), 100 * (1 - np.mean(error**2) / truth.var()), np.abs(error).max()


def forrester(x: np.ndarray) -> np.ndarray:
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


def rippled(x: np.ndarray) -> np.ndarray:
    return forrester(x) + np.sin(10 * np.cos(5 * x))


def toy_model(
    code: Callable[[np.ndarray], np.ndarray], theta: float, objective: str = "ml", prior: Any = None
) -> AR1MultiFidelityGP:
    fine = COARSE[[0, 4, 6, 10]]
    levels = [PAPER, replace(PAPER, lengthscale=theta / ROOT_TWO, trend="linear", prior=prior)]
    return fit([COARSE, fine], [0.5 * forrester(COARSE) + 10 * COARSE - 10, code(fine)], levels, objective)


def examples() -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for objective in ("concentrated", "reml", "ml"):
        print(f"Example 1, objective {objective!r} (the paper states the first, and prints the results of the last)")
        model = toy_model(forrester, 0.8, objective)
        low, high = model.estimates()
        compare("θ₁, β₁, σ₁²", "0.25, -3.49, 32.75", [ROOT_TWO * low.lengthscale[0], low.trend[0], low.variance])
        compare("ρ, β₂", "2, 20, -20", [*high.scale, *high.trend])
        compare("RMSE, Q²", "0.0568, 99.98", scores(model, GRID, forrester(GRID))[:2])

    print("Example 2")
    second = toy_model(rippled, 0.07)
    high = second.estimates()[1]
    compare("ρ, β₂", "1.86, 18.39, -17.00", [*high.scale, *high.trend])
    compare("Q₂", "0.30", 2 * high.rate)
    compare("RMSE, Q²", "1.05, 93.57", scores(second, GRID, rippled(GRID))[:2])
    for ax, title, fitted, code in zip(
        axes, ("Example 1", "Example 2"), (model, second), (forrester, rippled), strict=True
    ):
        ax.plot(GRID, code(GRID), "k--", linewidth=1, label="expensive code")
        plot_slice(fitted, ax=ax).set_title(title)
    figure.savefig("paper_examples.png", dpi=110)


def priors() -> None:
    print("The effect of the priors on Example 2: the paper finds it small on the mean and strong on the variance")
    coefficients, variance = {"mean": [2.0, 20.0, -20.0], "covariance": 0.05}, {"shape": 3.0, "rate": 1.0}
    choices = {
        "Jeffreys": {},
        "on the coefficients": coefficients,
        "on the variance": variance,
        "on both": coefficients | variance,
    }
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.6), sharey=True, layout="constrained")
    for ax, (name, parts) in zip(axes, choices.items(), strict=True):
        model = toy_model(rippled, 0.07, "reml", NormalInverseGamma(**parts))
        posterior = model.bayesian_posterior(np.c_[GRID, np.ones_like(GRID)])
        lower, upper = posterior.quantile([0.025, 0.975])[..., 0]
        error = scores(model, GRID, rippled(GRID))[0]
        print(
            f"  {name:20} RMSE {error:.3f}; at x = 0.25: variance {posterior.variance[25, 0]:.3f}, "
            f"95 % in [{lower[25]:.2f}, {upper[25]:.2f}]"
        )
        ax.fill_between(GRID, lower, upper, alpha=0.25, label="Bayesian 95 %")
        ax.fill_between(GRID, *(end[:, 0] for end in model.predict(GRID).interval()), alpha=0.5, label="plug-in 95 %")
        ax.plot(GRID, rippled(GRID), "k--", linewidth=1, label="expensive code")
        ax.set(title=f"prior: {name}", xlabel="x")
    axes[0].legend()
    figure.savefig("paper_priors.png", dpi=110)


def ishigami() -> AR1MultiFidelityGP:
    def code(x: np.ndarray, level: int) -> np.ndarray:
        return sum([np.sin(x[:, 0]), 7 * np.sin(x[:, 1]) ** 2, 0.1 * x[:, 2] ** 4 * np.sin(x[:, 0])][: level + 1])

    sizes, rng = (80, 40, 20) if IS_SMALL else (400, 200, 50), np.random.default_rng(0)
    x, tests = rng.uniform(-np.pi, np.pi, (sizes[0], 3)), rng.uniform(-np.pi, np.pi, (30_000, 3))
    xs = [x[:size] for size in sizes]
    ys = [code(design, level) for level, design in enumerate(xs)]
    print(f"Ishigami, {sizes} random rows")
    product = replace(PAPER, kernel="matern52_product")
    compare("Q², kriging the target alone", "47.97", scores(fit(xs[2:], ys[2:], product), tests, code(tests, 2))[1])
    model = fit(xs, ys, product)
    compare("Q², the paper's model", "83.21", scores(model, tests, code(tests, 2))[1])
    compare("Q², our defaults", "83.21", scores(fit(xs, ys), tests, code(tests, 2))[1])
    return model


@torch.no_grad()
def speedup(model: AR1MultiFidelityGP) -> float:
    """The time of a dense solve over that of the block solve."""
    operator, y = model.train()(*model.train_inputs).lazy_covariance_matrix, model.train_targets[:, None]
    matrix = operator.to_dense()
    matrix += 1e-9 * matrix.diagonal().diag()
    # An operator keeps its factors, so each repeat gets a new one.
    works = (lambda: torch.cholesky_solve(y, torch.linalg.cholesky(matrix)), lambda: operator.detach().solve(y))
    dense, block = (min(timeit.repeat(work, number=1, repeat=7)) for work in works)
    return dense / block


def block_inverse(ishigami_model: AR1MultiFidelityGP) -> None:
    print("The block inverse against the dense one")
    size = 50 if IS_SMALL else 500
    x = np.linspace(0, 1, 4 * size)
    spec = replace(PAPER, kernel="matern52", lengthscale=5 / size)
    model = AR1MultiFidelityGP.from_levels([x, x[:size]], [np.sin(x), np.cos(x[:size])], spec)
    compare(f"speed-up, {4 * size} + {size} rows", "1.93", speedup(model))
    compare("speed-up, Ishigami", "3.36", speedup(ishigami_model))


def fluidized_bed(path: str) -> None:
    runs = pd.read_csv(path, index_col="run")
    x = runs[["Hr", "Tr", "Ta", "Rf", "Pa", "Vf"]]
    designs = {
        "T_2": list(runs.index),
        "T_3": [1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 16, 18, 19, 20, 22, 24, 27],
        "T_exp": [1, 3, 8, 10, 12, 14, 18, 19, 20, 27],
    }
    xs, ys = [x.loc[rows] for rows in designs.values()], [runs.loc[rows, name] for name, rows in designs.items()]
    tests, truth = x.drop(designs["T_exp"]).to_numpy(), runs["T_exp"].drop(designs["T_exp"]).to_numpy()
    # The printed length-scales are in sample standard deviations, not in the unit cube as the text says.
    thetas = [
        [1.790, 3.988, 1.218, 1.790, 3.595, 0.722],
        [1.810, 1.842, 2.008, 1.036, 0.001, 0.345],
        [0.890, 0.721, 2.008, 2.952, 1.790, 0.241],
    ]
    model = fit(
        xs, ys, [replace(PAPER, kernel="matern52_product", lengthscale=theta * x.std()) for theta in thetas], "reml"
    )
    estimates = model.estimates()

    print("The fluidized bed, with the paper's length-scales")
    for name, printed, estimate in zip(designs, ("47.02", "0.97, -0.17", "0.95, 1.93"), estimates, strict=True):
        compare(f"coefficients of {name}", printed, [*estimate.scale, *estimate.trend])
    compare("Q", "1032, 5.30, 8.39", [2 * estimate.rate for estimate in estimates])
    compare("α", "13.5, 9, 4", [estimate.shape for estimate in estimates])
    compare("RMSE, Q², largest error", "0.89, 98.71, 1.98", scores(model, tests, truth))
    compare("leave-one-out RMSE", "1.09", model.cross_validate().rmse)
    print("The fluidized bed, with our defaults")
    model = fit(xs, ys)
    compare("RMSE, Q², largest error", "0.89, 98.71, 1.98", scores(model, tests, truth))
    compare("leave-one-out RMSE", "1.09", model.cross_validate().rmse)
    compare("RMSE without T_2", "4.24", scores(fit(xs[1:], ys[1:]), tests, truth)[0])
    plot_cross_validation(model)[0].figure.savefig("paper_fluidized_bed.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--bed", help="the path of the fluidized-bed table")
    bed = parser.parse_args().bed
    examples()
    priors()
    block_inverse(ishigami())
    if bed:
        fluidized_bed(bed)
    else:
        print("The fluidized-bed study needs its table: pass --bed PATH.")

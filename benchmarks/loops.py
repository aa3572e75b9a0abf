"""Where an acquisition loop spends its time, beside BoTorch's multi-fidelity model; and many outputs at once.

python -m benchmarks.loops [acquisition] [bulk] [step] [outputs --tables FOLDER]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import gmean
from torch import Tensor

from benchmarks.peers import PEERS
from benchmarks.regression import formulas
from benchmarks.timing import fastest, use_one_thread
from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, fit_ar1

_SEEDS = range(5)


def park_table(seed: int) -> tuple[Tensor, Tensor]:
    """100 + 20 rows of Park's function of 4 inputs, at unrelated points."""
    x, level = np.random.default_rng(seed).uniform(0.001, 1, (120, 4)), np.arange(120) >= 100
    cheap, target = formulas.park(*x.T)
    return torch.tensor(np.c_[x, level]), torch.tensor(np.where(level, target, cheap))[:, None]


def ours(X: Tensor, Y: Tensor, levels: LevelSpec | None = None) -> AR1MultiFidelityGP:
    return fit_ar1(AR1MultiFidelityGP(X, Y, levels=levels, warn=False), progress=False)


def botorch(X: Tensor, Y: Tensor) -> Model:
    model = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[4])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def report(what: str, times: list[list[float]]) -> None:
    """``times`` holds the rival's and ours, per design."""
    rival, own = np.transpose(times)
    ratios = rival / own
    print(
        f"{what}: {gmean(rival):.4f} s / {gmean(own):.4f} s = {gmean(ratios):.2f} "
        f"({ratios.min():.2f} to {ratios.max():.2f})",
        flush=True,
    )


def acquisition() -> None:
    X = torch.rand(8, 1, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    X[..., -1] = 1.0

    def query(function: LogExpectedImprovement, X: Tensor = X.requires_grad_()) -> None:  # noqa: B008
        torch.autograd.grad(function(X).sum(), X)

    times = []
    for table in map(park_table, _SEEDS):
        models = botorch(*table), ours(*table), ours(*table, LevelSpec(link="linear"))
        functions = [LogExpectedImprovement(model, table[1].max()) for model in models]
        times.append(fastest(*(partial(query, function) for function in functions), repeats=100))
    report("LogExpectedImprovement and its gradient at 8 points", [[rival, own] for rival, own, _ in times])
    report('the same with link="linear"', [[rival, own] for rival, _, own in times])


def bulk() -> None:
    x, times = np.random.default_rng(0).uniform(0.001, 1, (100_000, 4)), []
    for X, Y in map(park_table, _SEEDS):
        rival, own = PEERS["emukit"](X.numpy(), Y.numpy(), False), ours(X, Y).predict
        times.append(fastest(partial(rival, x), partial(own, x), repeats=2))
    report("means and deviations at 100,000 points, against Emukit", times)


def step() -> None:
    bounds = torch.tensor([[0.001] * 4 + [0.0], [1.0] * 5], dtype=torch.float64)

    def choose(fit: object, X: Tensor, Y: Tensor) -> None:
        torch.manual_seed(0)
        acquisition = qLogExpectedImprovement(fit(X, Y), Y[100:].max())
        optimize_acqf(acquisition, bounds, q=1, num_restarts=8, raw_samples=256, fixed_features={4: 1.0})

    tables = [(X, -Y) for X, Y in map(park_table, _SEEDS)]
    times = [fastest(partial(choose, botorch, *table), partial(choose, ours, *table), repeats=2) for table in tables]
    report("fit, then optimize_acqf on qLogExpectedImprovement", times)


def outputs(folder: Path) -> None:
    table = np.loadtxt(folder / "airfoil_cp.csv", delimiter=",", skiprows=1)
    cheap, target = (table[table[:, 4] == level] for level in (0, 1))
    X, Y = map(torch.tensor, np.split(np.vstack([cheap[:80], target[:10]]), [5], 1))
    x, truth = np.split(np.delete(target[80:], 4, 1), [4], 1)
    means = {}

    def together() -> None:
        means["together"] = ours(X, Y).predict(x).mean

    def one_by_one() -> None:
        means["one by one"] = torch.cat([ours(X, y[:, None]).predict(x).mean for y in Y.T], -1)

    report(f"{Y.shape[1]} outputs one by one, over together", [fastest(one_by_one, together, repeats=3)])
    for name, mean in means.items():
        print(f"error {name}: {gmean(np.sqrt(np.mean((mean.numpy() - truth) ** 2, 0)) / truth.std(0)):.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=["acquisition", "bulk", "step", "outputs"])
    parser.add_argument("--tables", type=Path, help="the folder of public tables")
    arguments = parser.parse_args()
    if "outputs" in arguments.parts and not arguments.tables:
        parser.error("outputs needs --tables")
    use_one_thread()
    ours(*park_table(0))
    works = {"acquisition": acquisition, "bulk": bulk, "step": step, "outputs": partial(outputs, arguments.tables)}
    for part in arguments.parts:
        works[part]()


if __name__ == "__main__":
    main()

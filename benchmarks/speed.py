"""Speed and memory, each as a ratio within one run on one thread.

python -m benchmarks.speed [NAME ...]
"""

import argparse
import copy
import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
from botorch.acquisition import qMultiFidelityKnowledgeGradient
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import SingleTaskMultiFidelityGP

from benchmarks.borehole import error, points, table
from benchmarks.peers import PEERS, ours
from benchmarks.timing import fastest, timed, use_one_thread
from gpytorch_ar1 import AR1LinearOperator, AR1MultiFidelityGP, LevelSpec, fit_ar1
from gpytorch_ar1.fitting.objective import LevelObjective
from gpytorch_ar1.fitting.search import LevelSearch
from gpytorch_ar1.inference.recursion import support_at
from gpytorch_ar1.kernels.terms import Needs
from gpytorch_ar1.levels.space import CandidateModel
from gpytorch_ar1.levels.structures import LINEAR

RIVALS = ("smt_mfk", "emukit", "botorch_mf")


def fitted(X: np.ndarray, Y: np.ndarray, levels: LevelSpec | list[LevelSpec] | None = None) -> AR1MultiFidelityGP:
    return fit_ar1(AR1MultiFidelityGP(X, Y, levels=levels, warn=False), progress=False)


def report(what: str, numerator: float, denominator: float) -> None:
    print(f"{what}: {numerator:.4g} s / {denominator:.4g} s = {numerator / denominator:.2f}", flush=True)


def large_fit(patience: float) -> None:
    x = points(1000)
    for is_nested in (True, False):
        X, Y = table((2000, 200), is_nested)
        limit = 0.0
        for name, fit in {"ours": ours, **{name: PEERS[name] for name in RIVALS}}.items():
            predict, seconds = timed(partial(fit, X, Y, False), limit)
            limit = limit or patience * seconds
            result = "stopped" if predict is None else f"error {error(predict(x)[0], x):.2e}"
            print(f"fit of 2,000 + 200 rows, nested {is_nested}, {name}: {seconds:.1f} s, {result}", flush=True)


@torch.no_grad()
def likelihood() -> None:
    hierarchy = AR1MultiFidelityGP(*table((2000,))).hierarchies[0]
    rows, posterior = hierarchy.rows[0], hierarchy.level_posteriors()[0]
    search = LevelSearch(
        hierarchy.levels[0].read(), posterior.prior, (), support_at(rows.x, (), Needs.NOTHING), rows, "map"
    )
    matrix = posterior.factor @ posterior.factor.T
    for kernel in ("matern52", "rbf"):
        start = search.candidates([CandidateModel(LINEAR, kernel, False)])
        evaluate = partial(LevelObjective("map", search.shape, search.packing, search.data, start, False), start.points)
        times = fastest(evaluate, lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix)))
        report(f"likelihood and gradient ({kernel}) over cholesky + cholesky_inverse, 2,000 rows", *times)


@torch.no_grad()
def operator() -> None:
    for sizes in ((2000, 500), (1600, 800, 200)):
        X, Y = map(torch.tensor, table(sizes))
        prior = AR1MultiFidelityGP(X, Y, levels=LevelSpec(noise=0.0))(X).lazy_covariance_matrix

        def structured(prior: AR1LinearOperator = prior, Y: torch.Tensor = Y) -> object:
            fresh = prior.representation_tree()(*prior.representation())
            return fresh.solve(Y), fresh.logdet()

        def dense(matrix: torch.Tensor = prior.to_dense(), Y: torch.Tensor = Y) -> object:  # noqa: B008
            factor = torch.linalg.cholesky(matrix)
            return torch.cholesky_solve(Y, factor), 2 * factor.diagonal().log().sum()

        report(f"dense solve and log-determinant over the operator's, {sizes}", *fastest(dense, structured, repeats=9))


def refit() -> None:
    for sizes in ((100, 21), (500, 51), (2000, 201)):
        X, Y = table(sizes)
        old = fitted(X[:-1], Y[:-1])
        old.predict(points(1))

        def warm(old: AR1MultiFidelityGP = old, X: np.ndarray = X, Y: np.ndarray = Y) -> object:
            return fit_ar1(old.condition_on_observations(X[-1:], Y[-1:]), progress=False)

        report(
            f"new fit over refit after one target row, {sizes}",
            *fastest(partial(fitted, X, Y), warm, repeats=1 + 1000 // sizes[0]),
        )


def levels() -> None:
    def work(count: int) -> Callable[[], object]:
        X, Y = table([100] * count)
        return lambda: fitted(X, Y).predict(points(1000))

    report("fit and predict, 8 levels of 100 rows over 2", *fastest(work(8), work(2), repeats=3))


def _in_own_process(work: Callable[[], tuple[float, float]]) -> tuple[float, float, float]:
    use_one_thread()
    return *work(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _fit_and_score(size: int, inducing_points: int | None, num_points: int) -> tuple[float, float]:
    X, Y = table((size, 200), cheap_noise=0.05)
    x = points(num_points)
    prediction, seconds = timed(
        lambda: fitted(X, Y, [LevelSpec(inducing_points=inducing_points), LevelSpec()]).predict(x)
    )
    assert prediction is not None
    return seconds, error(prediction.mean, x)


def scale() -> None:
    """Each in a new process, so that its peak memory is its own. A spawned one would inherit its parent's."""
    sparse = [(size, 512, 1000) for size in (10_000, 100_000, 1_000_000)]
    for case in (*sparse, (2000, None, 1000), (300, None, 1_000_000)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            seconds, nrmse, gigabytes = pool.submit(_in_own_process, partial(_fit_and_score, *case)).result()
        what = "{:,} noisy + 200 rows, inducing points {}, {:,} predictions".format(*case)
        print(f"{what}: {seconds:.1f} s, peak {gigabytes:.2f} GB, error {nrmse:.2e}", flush=True)


def cross_validation() -> None:
    X, Y = table((300, 100))
    model = fitted(X, Y)

    def refits() -> None:
        for row in X[300:]:
            kept = (X[:, :-1] != row[:-1]).any(-1)
            without = AR1MultiFidelityGP(X[kept], Y[kept])
            without.load_state_dict(model.state_dict())
            without.predict(row[:-1])

    report(
        "100 refits at fixed hyperparameters over leave-one-out",
        *fastest(refits, copy.deepcopy(model).cross_validate, repeats=3),
    )


def quantiles() -> None:
    for sizes in ((100, 20), (100, 4), (80, 40, 20)):
        model, x = fitted(*table(sizes)), torch.tensor(points(1000))
        X = torch.nn.functional.pad(x, (0, 1), value=len(sizes) - 1.0)
        times = fastest(
            lambda m=model, X=X: m.bayesian_posterior(X).quantile([0.025, 0.5, 0.975]), partial(model.predict, x)
        )
        report(f"three Bayesian quantiles over Gaussian mean and variance at 1,000 points, {sizes}", *times)


def knowledge_gradient() -> None:
    X, Y = map(torch.tensor, table((200, 40, 10)))
    X[:, -1] /= 2
    candidates = torch.rand(8, 1 + 32, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    candidates[..., -1] = 0.5

    def work(model: object) -> Callable[[], object]:
        project = partial(project_to_target_fidelity, target_fidelities={8: 1.0}, d=9)
        acquisition, batch = (
            qMultiFidelityKnowledgeGradient(model, 32, project=project),
            candidates.clone().requires_grad_(),
        )
        return lambda: torch.autograd.grad(acquisition(batch).sum(), batch)

    times = fastest(work(SingleTaskMultiFidelityGP(X, Y, data_fidelities=[8])), work(fitted(X, Y)), repeats=9)
    report("knowledge gradient and its gradient, SingleTaskMultiFidelityGP over ours", *times)


def main() -> None:
    every = (
        likelihood,
        operator,
        refit,
        levels,
        cross_validation,
        quantiles,
        knowledge_gradient,
        scale,
        large_fit,
    )
    benchmarks = {benchmark.__name__: benchmark for benchmark in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(benchmarks)} (default: all)")
    parser.add_argument("--patience", type=float, default=10, help="large_fit stops a peer at this many times our time")
    arguments = parser.parse_args()
    benchmarks["large_fit"] = partial(large_fit, arguments.patience)
    names = arguments.names or list(benchmarks)
    if unknown := set(names) - set(benchmarks):
        parser.error(f"unknown benchmarks: {sorted(unknown)}")
    use_one_thread()
    fitted(*table((20, 10)))
    for name in names:
        benchmarks[name]()


if __name__ == "__main__":
    main()

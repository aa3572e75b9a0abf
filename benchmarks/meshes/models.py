"""This model and its rivals: each is fitted to a case, and returns a function from points to the limit's moments."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import gmean

from benchmarks import peers
from benchmarks.meshes.cases import target_fidelities
from benchmarks.peers import Predict
from benchmarks.regression.case import Case
from gpytorch_ar1 import AR1MultiFidelityGP, fit_ar1

Fit = Callable[[Case], Predict]

_LEVELS = 4
_ORDERS = (0.5, 4.0)
_SAFETY = 1.25  # Roache's factor for three meshes


def ours(case: Case) -> Predict:
    return peers.ours(case.X, case.Y, False, target_fidelities=target_fidelities(case))


def _inputs_and_distances(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The distances are those of each dial from its target, over their largest."""
    targets = target_fidelities(case)
    distances = np.column_stack(
        [1 / case.X[:, dial] if np.isinf(target) else abs(case.X[:, dial] - target) for dial, target in targets.items()]
    )
    return np.delete(case.X, list(targets), axis=1), distances / distances.max(0)


def _fit_levels(case: Case) -> tuple[AR1MultiFidelityGP, np.ndarray]:
    """The model of discrete levels, and each level's mesh size. Scattered meshes are sorted into geometric bins."""
    x, distances = _inputs_and_distances(case)
    sizes = gmean(distances, axis=1)
    levels = np.minimum(
        np.floor(_LEVELS * np.log(sizes / sizes.max()) / np.log(sizes.min() / sizes.max())), _LEVELS - 1
    )
    model = fit_ar1(AR1MultiFidelityGP(np.c_[x, levels], case.Y, warn=False), progress=False)
    return model, np.array([gmean(sizes[levels == level]) for level in np.unique(levels)])


def finest(case: Case) -> Predict:
    """The finest level is taken for the limit."""
    model, _ = _fit_levels(case)

    def predict(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prediction = model.predict(x)
        return prediction.mean.numpy(), prediction.variance.numpy()

    return predict


def richardson(case: Case) -> Predict:
    """Extrapolates the three finest levels with one pooled order. The band has the grid convergence index."""
    model, sizes = _fit_levels(case)

    def predict(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coarse, middle, fine = (model.predict(x, level=level) for level in range(len(sizes))[-3:])
        first, second = (middle.mean - coarse.mean).numpy(), (fine.mean - middle.mean).numpy()
        decay = np.clip((first * second).sum() / (first**2).sum(), *(sizes[-1] / sizes[-2]) ** np.flip(_ORDERS))
        step = second * decay / (1 - decay)
        return fine.mean.numpy() + step, fine.variance.numpy() + (_SAFETY * step / 1.96) ** 2

    return predict


def botorch(case: Case, linear_truncated: bool) -> Predict:
    """``SingleTaskMultiFidelityGP``, whose fidelities run from 0 at the coarsest mesh to 1 at the limit."""
    x, distances = _inputs_and_distances(case)
    X, inputs = torch.tensor(np.c_[x, 1 - distances]), range(x.shape[1])
    with warnings.catch_warnings(action="ignore"), torch.random.fork_rng():
        torch.manual_seed(0)
        model = SingleTaskMultiFidelityGP(
            X,
            torch.tensor(case.Y),
            data_fidelities=list(range(len(inputs), X.shape[1])),
            linear_truncated=linear_truncated,
            input_transform=Normalize(X.shape[1], indices=list(inputs)),
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    @torch.no_grad()
    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings(action="ignore"):
            posterior = model.posterior(torch.tensor(np.c_[points, np.ones((len(points), distances.shape[1]))]))
            return posterior.mean.numpy(), posterior.variance.numpy()

    return predict


RIVALS: dict[str, Fit] = {
    "finest": finest,
    "richardson": richardson,
    "botorch_downsampling": partial(botorch, linear_truncated=False),
    "botorch_truncated": partial(botorch, linear_truncated=True),
}

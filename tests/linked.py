"""Models with every term of the learned link, at parameters that no search has chosen."""

from dataclasses import replace

import numpy as np
import torch

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec
from gpytorch_ar1.kernels.stationary import KERNEL_NAMES
from gpytorch_ar1.levels.structures import structure_named
from tests.problems import queries, table

WIDTH = 3


def raw(X):
    """From the unit cube to inputs of which the first spans decades and the last has three codes."""
    return torch.stack([100 ** X[:, 0], 5 * X[:, 1] - 2, (3 * X[:, 2]).floor(), X[:, 3]], -1)


def mixed_queries(count, num_levels, seed=1):
    return raw(queries(count, num_levels, WIDTH, seed))


def unsearched(
    sizes=(16, 12, 9), kind="unrelated", seed=0, *, structures=None, power=1, sign=1, noisy=False, extras=True, **spec
):
    """A model with random candidates, of the named ``structures`` where a level has them.

    With ``extras`` the first input is read as a logarithm and the last is categorical.
    """
    X, Y = table(sizes, kind, WIDTH, seed, 0.03 * noisy)
    X, Y, options = raw(X), sign * (0.4 * Y).exp(), {"output_power": power, "categorical": [2] * extras}
    model = AR1MultiFidelityGP(X, Y, levels=LevelSpec(**spec), warn=False, **options)
    hierarchy, rng = model.hierarchies[0], np.random.default_rng(seed)
    for level in hierarchy.levels:
        level.scaling.log_ratio[0] = extras * np.log(X[:, 0].max().item() / X[:, 0].min().item())
        _randomise(level, rng, structures, noisy)
    settle_coefficients(hierarchy)
    return model.eval()


def _every_candidate(space):
    """Also those that only a saved model can have."""
    like = [own for own in space.candidates if own.structure.name == "all"]
    saved = [replace(own, structure=structure_named("relative")) for own in like]
    return sorted([*space.candidates, *saved], key=lambda own: KERNEL_NAMES.index(own.kernel))


def _randomise(level, rng, structures, noisy):
    models = [model for model in _every_candidate(level.space) if noisy or not model.is_noisy]
    models = [model for model in models if model.structure.name in (structures or ())] or models
    places = np.sort(rng.permutation(len(models))[: min(len(level.weights), 3)])
    log_variance = 2 * np.log(level.scaling.spread.item())
    centres = {"log_lengthscale": -1.3, "warp": 0.0, "log_link_lengthscale": 0.0, "log_noise": log_variance - 5}
    values = {
        name: torch.tensor(centres.get(name, log_variance - 2) + rng.uniform(-0.5, 0.5, (len(places), value.shape[1])))
        for name, value in level.read().values.items()
    }
    weights = dict(zip([models[place] for place in places], rng.dirichlet([3] * len(places)).tolist(), strict=True))
    level.write(replace(level.read(), weights=weights, values=values))
    level.scaling.source_map.copy_(torch.tensor(rng.normal(size=level.scaling.source_map.shape)))


def settle_coefficients(hierarchy):
    """Make each stored ρ its own estimate, as a fit does. Only on nested levels does the posterior rest on that."""
    for level in hierarchy.levels:
        posterior = hierarchy.inflated_posteriors(hierarchy.rows)[level.index]
        level.write(level.read().with_coefficients(posterior.regression.coefficients))

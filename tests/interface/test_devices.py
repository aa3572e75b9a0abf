"""Device handling, checked without a GPU; the CUDA tests run where there is one."""

import gpytorch
import pytest
import torch
from botorch.models.transforms import Log
from botorch.sampling import IIDNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.overrides import TorchFunctionMode

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, NormalInverseGamma, fit_ar1, nested_design
from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.fitting.objective import LevelObjective
from tests.problems import assert_close, fitted, points, queries, table, top_search

LEVELS = [
    LevelSpec(inducing_points=12),
    LevelSpec(kernel=gpytorch.kernels.MaternKernel(), trend="quadratic"),
    LevelSpec(scale="linear", prior=NormalInverseGamma([1.0, 0, 0, 0], 1.0, 2.0, 1.0)),
]


def tour(X, Y, query):
    """Results of every part of the model."""
    model = AR1MultiFidelityGP(X, Y, levels=LEVELS, warn=False)
    loss = ExactMarginalLogLikelihood(model.likelihood, model)(model(X), model.train_targets)
    fit_ar1(model)
    new = fit_ar1(model.condition_on_observations(query[2:3], Y[:1]))
    fantasy = model.fantasize(query[:2], IIDNormalSampler(torch.Size([2]), seed=0))
    bayesian = model.bayesian_posterior(query)
    return [
        loss.detach(),
        new.predict(query[:, :2]).stddev,
        model.posterior(query).distribution.covariance_matrix,
        fantasy.posterior(query).variance,
        model.cross_validate().mean,
        model.estimates()[2].coefficient_covariance,
        bayesian.quantile(0.9),
        bayesian.density(bayesian.mean),
        0 * bayesian.rsample(),
        nested_design(query[:, :2].sort(0).values[[0, -1]], [5, 2])[0],
    ]


def test_nothing_is_made_on_the_default_device():
    data = (*table((30, 14, 9), "partly nested", noise=0.05), queries(4, 3))
    expected = tour(*data)
    with torch.device("meta"):
        results = tour(*data)
    for result, wanted in zip(results, expected, strict=True):
        assert_close(result, wanted, 0)


def test_to_moves_everything_and_prediction_needs_no_values():
    model = fitted((30, 14, 9), "partly nested", levels=[LEVELS[0], LevelSpec(), LEVELS[2]])
    fantasy = model.fantasize(queries(2, 3), IIDNormalSampler(torch.Size([2]), seed=0)).to("meta")
    assert model.predict(points(2)).mean.isfinite().all()
    for moved in (fantasy, model.to("meta")):
        assert all(
            tensor.is_meta for tensor in (*moved.state_dict().values(), *moved.train_inputs, moved.train_targets)
        )
        posterior = moved.posterior(queries(4, 3).to("meta"))
        assert posterior.variance.is_meta and posterior.distribution.covariance_matrix.shape[-2:] == (4, 4)
    with pytest.raises(ValueError, match="X is on cpu and the model on meta"):
        model.predict(points(2))


def test_to_copies_nothing_unless_memory_moves():
    model = fitted()
    posterior = model.hierarchies[0].posterior()
    assert model.to(torch.float32).train_targets.dtype == torch.float32
    assert model.hierarchies[0].posterior() is posterior
    assert all(parameter.dtype == torch.float64 for parameter in model.parameters())
    assert all(parameter.is_shared() for parameter in model.share_memory().parameters())


@torch.no_grad()
def test_a_fitting_step_never_reads_a_value():
    search, candidates = top_search(fitted(kind="unrelated"))
    objective = LevelObjective("map", search.shape, search.packing, search.data, candidates, False)
    vars(objective).update(
        {name: map_tensors(value, lambda t: t.to("meta")) for name, value in vars(objective).items()}
    )
    assert objective(candidates.points.to("meta")).curvature.is_meta


def test_transfers_to_the_host_do_not_grow_with_the_rows():
    class Counter(TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.count += function.__name__ in ("item", "tolist", "numpy", "__bool__", "__float__", "__int__")
            return function(*args, **(kwargs or {}))

    counts = []
    for sizes in ((25, 10), (250, 100)):
        data, x = table(sizes, noise=0.1), points(4 * sizes[0])
        with Counter() as counter:
            fit_ar1(AR1MultiFidelityGP(*data)).predict(x)
        counts.append(counter.count)
    assert 0 < counts[1] < 1.5 * counts[0]


def test_nothing_is_used_that_cuda_refuses_under_deterministic_algorithms():
    class Refusal(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name, has_more = function.__name__, len(args) > 1 or bool(kwargs)
            assert not (name in ("median", "nanmedian") and has_more) and name not in ("kthvalue", "histc", "put_")
            assert not (name == "bincount" and (len(args) > 1 or "weights" in (kwargs or {})))
            return function(*args, **(kwargs or {}))

    X, Y = table()
    Y = (Y * torch.linspace(1, 2, 9)).exp()
    Y[0, 0] = torch.nan
    with Refusal():
        AR1MultiFidelityGP(X, Y, outcome_transform=Log()).review_rows()
        assert fit_ar1(AR1MultiFidelityGP(X, Y[:, 1])).sobol(num_paths=8, num_points=64).total.isfinite().all()


def test_a_cast_keeps_the_algebra_in_float64():
    model = fitted()
    expected = model.predict(points(3)).mean
    assert model.float().train_inputs[0].dtype == torch.float32
    assert_close(model.predict(points(3)).mean, expected, 0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_the_results_of_the_cpu():
    data = (*table((30, 14, 9), "partly nested", noise=0.05), queries(4, 3))
    for result, wanted in zip(tour(*(tensor.cuda() for tensor in data)), tour(*data), strict=True):
        assert result.is_cuda
        torch.testing.assert_close(result.cpu(), wanted, rtol=1e-2, atol=1e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_fitted_model_moves_to_cuda():
    model = fitted(kind="partly nested")
    expected = model.predict(points(5)).mean
    assert_close(model.cuda().predict(points(5).cuda()).mean.cpu(), expected, 1e-6)

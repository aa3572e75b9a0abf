"""Fantasies, conditioning, several outputs and transforms."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import InputPerturbation, Log10, Warp
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, LevelSpec, fit_ar1
from tests.dense import Dense, conditioned
from tests.problems import DESIGNS, assert_close, assert_same_predictions, fitted, points, queries, rebuilt, table


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def moments(posterior):
    return posterior.mean[..., 0].detach().numpy(), posterior.distribution.covariance_matrix.detach().numpy()


@pytest.mark.parametrize("kind", DESIGNS)
@pytest.mark.parametrize("spec", [LevelSpec(lengthscale=0.3), LevelSpec(noise="learn", scale="linear")])
def test_nested_fantasies_equal_gaussian_conditioning_and_a_rebuilt_model(kind, spec):
    model = fitted((18, 12, 9), kind, levels=spec, noise=0.05)
    query = queries(5, 3)
    first = model.fantasize(queries(4, 3, seed=2).reshape(2, 2, 3), sampler(3))
    second = first.fantasize(queries(6, 3, seed=3).reshape(3, 2, 1, 3), sampler(4))
    assert (first.batch_shape, second.batch_shape) == ((3, 2), (4, 3, 2))
    mean, covariance = moments(second.posterior(query))

    for batch in [(0, 0, 0), (3, 1, 1)]:
        X, y = second.train_inputs[0][batch], second.train_targets[batch]
        noise = (model.posterior(X[-3:], observation_noise=True).variance - model.posterior(X[-3:]).variance)[:, 0]
        references = [
            conditioned(*moments(model.posterior(torch.cat([X[-3:], query]))), y[-3:].numpy(), noise.numpy()),
            moments(rebuilt(model, X, y, levels=spec).posterior(query)),
        ]
        for expected_mean, expected_covariance in references:
            assert_close(mean[batch], expected_mean, 1e-6)
            assert_close(covariance[batch], expected_covariance, 1e-6)
        assert_close(second.posterior(query).variance[batch][:, 0], covariance[batch].diagonal(), 1e-9)


@pytest.mark.parametrize("kind", DESIGNS)
def test_conditioning_equals_the_dense_law_of_the_joined_rows(kind):
    specs = [LevelSpec("matern52", 0.3, trend="linear", noise=noise, integrate="none") for noise in (0.01, 0.0, 0.0)]
    model = fitted((18, 12, 9), kind, levels=specs)
    new = model.condition_on_observations(queries(4, 3, seed=2), torch.randn(4, 1).double())
    expected = Dense(model.estimates(), specs, new.train_inputs[0], new.train_targets).posterior(queries(6, 3))
    for actual, wanted in zip(moments(new.posterior(queries(6, 3))), expected, strict=True):
        assert_close(actual, wanted, 1e-6)


def test_updates_never_refactorise_the_training_rows_or_touch_the_original():
    model, reference = fitted(), fitted()
    model.predict(points(1))
    with mock.patch("torch.linalg.cholesky_ex", wraps=torch.linalg.cholesky_ex) as cholesky:
        new = model.condition_on_observations(queries(3, 2), torch.zeros(3))
        new.fantasize(queries(2, 2, seed=4), sampler(2)).posterior(queries(4, 2, seed=5)).variance.sum()
    assert max(call.args[0].shape[-1] for call in cholesky.call_args_list) == 3
    fit_ar1(new)
    assert_same_predictions(model, reference, points(4), atol=0)


def test_fantasies_are_differentiable_in_their_inputs():
    model = fitted((12, 8), "partly nested", levels=LevelSpec(kernel="matern52", lengthscale=0.3))
    levels, y = torch.tensor([[0.0], [1.0]]).double(), torch.randn(3, 2, 1).double()

    def after(x):
        X = torch.cat([x, levels], -1)
        models = [
            model.fantasize(X, sampler(3), propagate_grads=True),
            model.condition_on_observations(X, y),
            model.condition_on_observations(X, y[0]),
        ]
        return tuple(getattr(m.posterior(queries(2, 2, seed=7)), name) for m in models for name in ("mean", "variance"))

    assert torch.autograd.gradcheck(after, points(2).requires_grad_())


def test_given_noise_is_used_for_new_rows_and_level_means_otherwise():
    X, Y = table(noise=0.1)
    model = fit_ar1(AR1MultiFidelityGP(X, Y, torch.where(X[:, -1:] == 0, 0.04, 0.01).double()))
    new, y = queries(2, 2), torch.ones(2, 1).double()
    for given, noise in ((None, [0.04, 0.01]), (torch.tensor([[0.5], [0.25]]), [0.5, 0.25])):
        expected = conditioned(*moments(model.posterior(torch.cat([new, new]))), np.ones(2), np.array(noise))
        for values in (y, y[None]):
            assert_close(
                model.condition_on_observations(new, values, noise=given).posterior(new).mean.flatten(),
                expected[0],
                1e-7,
            )


def test_an_empty_fantasy_only_adds_batch_dimensions():
    model = fitted()
    fantasy = model.fantasize(torch.empty(2, 0, 3).double(), sampler(4))
    assert fantasy.posterior(queries(3, 2)).rsample().shape == (1, 4, 2, 3, 1)
    with pytest.raises(ValueError, match="fantasy model only predicts"):
        fit_ar1(fantasy)


def test_several_outputs_equal_one_model_each():
    X, Y = table(kind="partly nested")
    Y = torch.cat([Y, 100 * Y.cos()], -1)
    both, singles = (
        fit_ar1(AR1MultiFidelityGP(X, Y, warn=False)),
        [fit_ar1(AR1MultiFidelityGP(X, y, warn=False)) for y in Y.T],
    )
    for output, single in enumerate(singles):
        # The outputs are searched in one batch, which rounds otherwise.
        assert_close(single.posterior(queries(6, 2)).mean[:, 0], both.posterior(queries(6, 2)).mean[:, output], 1e-5)
        single.hierarchies[0].load_state_dict(both.hierarchies[output].state_dict())
    # A copy factorises anew, as the single models now do, where the fit left factors of its own.
    both = copy.deepcopy(both)
    as_list, query, new = ModelListGP(*singles), queries(6, 2).reshape(2, 3, 3), queries(2, 2, seed=3)
    pairs = [(both, as_list), (both.subset_output([1]), singles[1])]
    pairs.append((both.condition_on_observations(new, Y[:2]), as_list.condition_on_observations([new, new], Y[:2])))
    for one, other in pairs:
        one, other = one.posterior(query), other.posterior(query)
        assert_close(one.mean, other.mean, 1e-8)
        assert_close(one.variance, other.variance, 1e-8)
        assert_close(one.distribution.covariance_matrix, other.distribution.covariance_matrix, 1e-8)
    assert_close(both.posterior(query, output_indices=[1]).mean, singles[1].posterior(query).mean, 1e-8)
    assert_close(both.cross_validate().rmse, torch.stack([s.cross_validate().rmse for s in singles]), 1e-8)
    assert_close(
        both.bayesian_posterior(query).quantile(0.9)[..., 1:], singles[1].bayesian_posterior(query).quantile(0.9), 1e-8
    )
    assert both.fantasize(query, sampler(4)).subset_output([0]).posterior(query).rsample().shape == (1, 4, 2, 3, 1)
    assert [(e.output, e.level) for e in both.estimates()] == [("y0", "0"), ("y0", "1"), ("y1", "0"), ("y1", "1")]
    likelihoods = [ExactMarginalLogLikelihood(m.likelihood, m.train())(m(X), m.train_targets) for m in (both, *singles)]
    assert_close(likelihoods[0], torch.stack(likelihoods[1:]), 1e-4)


def test_affine_transforms_change_nothing_but_the_unit_of_noise_arguments():
    X, Y = table((20, 12, 8))
    model = fit_ar1(
        AR1MultiFidelityGP(X, Y, input_transform=Normalize(3), outcome_transform=Standardize(1), data_fidelities=[2])
    )
    assert_same_predictions(model, fitted((20, 12, 8)), points(4), atol=0)
    noisy = model.posterior(X[:1], observation_noise=torch.ones(1, 1).double())
    assert_close(noisy.variance - model.posterior(X[:1]).variance, Y.var(), 1e-9)


def test_nonlinear_transforms_equal_transforming_by_hand():
    X, Y = table()
    X[:, -1] += 1
    raw, query = torch.cat([10 ** X[:, :2], X[:, 2:]], -1), points(4)
    spec = LevelSpec(lengthscale=0.3)
    model = fit_ar1(
        AR1MultiFidelityGP(raw, Y.exp(), levels=spec, input_transform=Log10([0, 1, 2]), outcome_transform=Log())
    )
    model = model.condition_on_observations([[2.0, 3.0, 2.0]], [[5.0]])
    by_hand = fit_ar1(AR1MultiFidelityGP(X, Y, levels=spec)).condition_on_observations(
        [[*np.log10([2, 3]), 2]], [np.log(5)]
    )
    actual, expected = model.predict(10**query), by_hand.predict(query)
    assert_close(actual.mean / (expected.mean + expected.variance / 2).exp(), 1, 1e-6)
    assert_close(actual.interval()[0].log(), expected.interval()[0], 1e-6)
    posterior = model.posterior(torch.nn.functional.pad(10**query, (0, 1), value=2.0))
    assert_close(posterior.variance / actual.variance, 1, 1e-6)


def test_perturbed_inputs_keep_their_levels():
    shifts = torch.tensor([[0.0, 0.0, 0.0], [0.1, 0.0, 0.0]]).double()
    model = fit_ar1(AR1MultiFidelityGP(*table(), input_transform=InputPerturbation(shifts)))
    expected = fitted().posterior((queries(2, 2)[:, None] + shifts).flatten(0, 1))
    assert_close(model.posterior(queries(2, 2)).mean, expected.mean, 1e-9)


def test_a_trainable_transform_is_frozen_with_a_warning():
    with pytest.warns(AR1Warning, match="not trained"):
        AR1MultiFidelityGP(*table(), input_transform=Warp(3, [0, 1]))

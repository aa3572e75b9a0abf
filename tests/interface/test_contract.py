"""What BoTorch and GPyTorch expect of any model, through their own functions."""

import inspect
import pickle
from functools import cache
from unittest import mock

import gpytorch
import numpy as np
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.models import ModelListGP, SingleTaskMultiFidelityGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import AppendFeatures, FilterFeatures, NumericToCategoricalEncoding
from botorch.optim.fit import fit_gpytorch_mll_torch
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood, SumMarginalLogLikelihood

from gpytorch_ar1 import AR1MultiFidelityGP, AR1Warning, LevelSpec, fit_ar1
from gpytorch_ar1.inference.posterior import OutputPosterior
from tests.problems import assert_close, assert_same_predictions, points, queries, rebuilt, table

X, Y = table((16, 8), "partly nested", noise=0.03)
TWO = torch.cat([Y, Y.cos()], -1)
LINEAR = LevelSpec("matern52", noise=1e-3)


@cache
def default():
    return fit_ar1(AR1MultiFidelityGP(X, Y))


def fit(model, kind=ExactMarginalLogLikelihood, **arguments):
    fit_gpytorch_mll(kind(model.likelihood, model), **arguments)
    return model


@pytest.mark.parametrize(
    ("outputs", "options"),
    [
        (Y, {}),
        (TWO, {}),
        (100 * Y, {"outcome_transform": Standardize(1), "input_transform": Normalize(3)}),
        (Y.exp(), {"outcome_transform": Log()}),
    ],
)
@pytest.mark.parametrize("is_noisy", [False, True])
def test_loo_cv_equals_models_without_the_row(outputs, options, is_noisy):
    options = {"levels": LINEAR, **options}
    model = fit_ar1(AR1MultiFidelityGP(X, outputs, warn=False, **options))
    result = loo_cv(model, observation_noise=is_noisy)
    assert_close(result.observed_Y[:, 0], outputs, 1e-12)
    for row in range(0, len(X), 3):
        kept = torch.arange(len(X)) != row
        expected = rebuilt(model, X[kept], outputs[kept], **options).posterior(X[row, None], observation_noise=is_noisy)
        # One joint law has a wide prior for the coefficients' flat one, and ρ's regressor stays as a cheap row leaves.
        tolerance = 0.02 if X[row, -1] else 0.1
        assert_close((result.posterior.mean[row] - expected.mean) / expected.variance.sqrt(), 0, tolerance)
        assert_close(result.posterior.variance[row] / expected.variance, 1, tolerance)


def test_loo_cv_of_the_default_model_agrees_with_cross_validate():
    own, result = default().cross_validate(all_levels=False), loo_cv(default()).posterior
    deviation = (own.variance + own.noise).sqrt()
    assert_close((result.mean[own.index, 0] - own.mean) / deviation, 0, 0.2)
    assert_close(result.variance[own.index, 0].sqrt() / deviation, 1, 0.2)


def test_forward_is_the_prior_and_calling_gives_the_posterior():
    model, query = default(), queries(4, 2)
    prior = model.train()(query)
    with gpytorch.settings.prior_mode():
        laws = [model.eval()(query), model.posterior(query).distribution]
    for law in (*laws, model.forward(query)):
        assert_close(law.mean, prior.mean, 1e-9)
        assert_close(law.covariance_matrix, prior.covariance_matrix, 1e-9)
    assert_close(model(query).covariance_matrix, model.posterior(query).distribution.covariance_matrix, 0)
    assert (model(query).variance < prior.variance).all()


def test_prior_mode_holds_for_batches_outputs_and_noise():
    model, query = AR1MultiFidelityGP(X, TWO, levels=LINEAR), queries(6, 2).view(2, 3, 3)
    prior = model(query)
    with gpytorch.settings.prior_mode():
        assert_close(model.posterior(query).mean, prior.mean.mT, 1e-12)
        noisy = model.posterior(query, output_indices=[1], observation_noise=True)
    assert_close(noisy.variance[..., 0], prior.variance[:, 1] + 1e-3, 1e-12)


@pytest.mark.parametrize("outputs", [Y, TWO])
def test_batch_cross_validation_equals_a_fit_of_each_fold(outputs):
    folds = gen_loo_cv_folds(X, outputs, torch.full_like(outputs, 1e-3))
    folds = type(folds)(*(tables[:3] for tables in folds))
    options = {"levels": LevelSpec("matern52"), "warn": False}
    result = batch_cross_validation(
        AR1MultiFidelityGP, ExactMarginalLogLikelihood, folds, model_init_kwargs=dict(options)
    )
    for fold in range(3):
        alone = fit_ar1(AR1MultiFidelityGP(folds.train_X[fold], folds.train_Y[fold], folds.train_Yvar[fold], **options))
        assert_close(result.posterior.mean[fold], alone.posterior(folds.test_X[fold]).mean, 1e-5)
        assert_close(result.posterior.variance[fold], alone.posterior(folds.test_X[fold]).variance, 1e-5)


def test_a_callback_sees_the_tuned_search_and_limits_stop_it():
    def steps(**arguments):
        calls = []
        model = fit(
            AR1MultiFidelityGP(X, Y, warn=False), optimizer_kwargs={"callback": lambda *_: calls.append(1), **arguments}
        )
        return len(calls), model

    count, model = steps()
    assert_same_predictions(model, default(), points(3), atol=0)
    assert steps(timeout_sec=0.0)[0] == 0 < steps(options={"maxiter": 1})[0] < count / 2
    assert_same_predictions(fit_ar1(steps(options={"maxiter": 1})[1]), default(), points(3), atol=0)


def test_options_that_the_search_has_no_use_for_are_named():
    with pytest.warns(AR1Warning, match=r"no use for \['max_attempts', 'ftol'\]"):
        fit(AR1MultiFidelityGP(X, Y), optimizer_kwargs={"options": {"ftol": 1e-3}}, max_attempts=2)


@pytest.mark.parametrize("outputs", [Y, TWO])
def test_another_loss_is_the_one_that_is_optimised(outputs):
    tuned = fit(AR1MultiFidelityGP(X, outputs, levels=LINEAR))
    other = fit(
        AR1MultiFidelityGP(X, outputs, levels=LINEAR),
        LeaveOneOutPseudoLikelihood,
        optimizer_kwargs={"options": {"maxiter": 30}},
    )
    first, second = (
        LeaveOneOutPseudoLikelihood(m.likelihood, m.train())(m(X), m.train_targets).sum() for m in (tuned, other)
    )
    assert second > first


@pytest.mark.parametrize("route", [fit, fit_ar1])
def test_frozen_parameters_are_kept(route):
    model = AR1MultiFidelityGP(X, Y, levels=LINEAR)
    cheap, fine = model.hierarchies[0].levels
    before = [level.log_lengthscale.detach().clone() for level in (cheap, fine)]
    cheap.log_lengthscale.requires_grad_(False)
    with pytest.warns(AR1Warning, match="frozen parameters"):
        route(model)
    assert torch.equal(cheap.log_lengthscale, before[0]) and not torch.equal(fine.log_lengthscale, before[1])


def test_a_frozen_part_of_a_custom_kernel_is_kept():
    kernel = gpytorch.kernels.RQKernel()
    kernel.raw_alpha.requires_grad_(False)
    found = dict(fit(AR1MultiFidelityGP(X, Y, levels=LevelSpec(kernel))).named_parameters())
    assert [bool(value) for name, value in found.items() if "raw_alpha" in name] == [False, False]
    assert all(value for name, value in found.items() if "raw_lengthscale" in name)


def test_model_lists_and_other_optimisers():
    models = ModelListGP(AR1MultiFidelityGP(X, Y), AR1MultiFidelityGP(X, -Y))
    assert_same_predictions(fit(models, SumMarginalLogLikelihood).models[0], default(), points(3), atol=0)
    optimizer = mock.Mock(wraps=fit_gpytorch_mll_torch)
    fit(AR1MultiFidelityGP(X, Y), optimizer=optimizer, optimizer_kwargs={"step_limit": 2})
    assert optimizer.call_args.kwargs["step_limit"] == 2


def test_each_keyword_of_botorchs_model_is_taken_or_has_its_replacement_named():
    taken = {
        "train_Yvar": torch.ones_like(Y),
        "iteration_fidelity": 2,
        "data_fidelities": [2],
        "outcome_transform": Standardize(1),
        "input_transform": Normalize(3),
    }
    assert AR1MultiFidelityGP(train_X=X, train_Y=Y, **taken).fidelity_feature == 2
    for name in set(inspect.signature(SingleTaskMultiFidelityGP).parameters) - {"train_X", "train_Y", *taken}:
        with pytest.raises(ValueError, match=f"has no {name}: .*pass "):
            AR1MultiFidelityGP(X, Y, **{name: 2.5})
    with pytest.raises(ValueError, match="one level column, not 2"):
        AR1MultiFidelityGP(3 * X, Y, data_fidelities=[2], iteration_fidelity=1)


def test_the_usual_attributes_are_in_the_users_units():
    model = AR1MultiFidelityGP(X, Y, levels=LINEAR, input_transform=Normalize(3), outcome_transform=Standardize(1))
    assert_close(model.outcome_transform.untransform(model.train_targets[:, None])[0], Y, 0)
    assert_close(model.input_transform.untransform(model.train_inputs[0]), X, 0)
    assert_close(model.likelihood.noise, 1e-3, 1e-12)


@pytest.mark.parametrize("kind", ["plain", "outputs", "log", "fantasy", "bayesian", "gradients"])
def test_posteriors_pickle(kind):
    model, query = default(), queries(3, 2).requires_grad_(kind == "gradients")
    if kind in ("outputs", "log"):
        model = fit_ar1(
            AR1MultiFidelityGP(X, TWO.exp(), outcome_transform=Log() if kind == "log" else None, warn=False)
        )
    elif kind == "fantasy":
        model = model.condition_on_observations(queries(1, 2, seed=3), torch.randn(4, 1, 1))
    result = {"bayesian": model.bayesian_posterior, "log": lambda X: model.predict(X[:, :2])}.get(
        kind, model.posterior
    )(query)
    other = pickle.loads(pickle.dumps(result))
    assert_close(other.mean, result.mean, 0)
    assert_close(other.variance, result.variance, 0)


def test_transforms_that_change_the_width_equal_doing_so_by_hand():
    query, extra = queries(3, 2), points(len(X), 1, seed=7)
    appended = torch.tensor([[0.2], [0.7]]).double()
    wide = torch.cat([X, extra], -1)
    model = fit_ar1(AR1MultiFidelityGP(wide, Y, fidelity_feature=2, input_transform=AppendFeatures(appended)))
    expected = fit_ar1(AR1MultiFidelityGP(wide, Y, fidelity_feature=2)).posterior(
        AppendFeatures(appended).eval()(query)
    )
    assert_close(model.posterior(query).mean, expected.mean, 1e-9)

    model = fit_ar1(
        AR1MultiFidelityGP(torch.cat([extra, X], -1), Y, input_transform=FilterFeatures(torch.arange(1, 4)))
    )
    assert_close(model.posterior(torch.cat([extra[:3], query], -1)).mean, default().posterior(query).mean, 1e-9)

    coded = torch.cat([(3 * extra).floor(), X], -1)
    encoding = NumericToCategoricalEncoding(4, {0: 3}, {0: lambda codes: torch.nn.functional.one_hot(codes, 3)})
    model, by_hand = (
        fit_ar1(AR1MultiFidelityGP(x, Y, input_transform=t, warn=False))
        for x, t in [(coded, encoding), (encoding(coded), None)]
    )
    assert_close(model.posterior(coded[:3]).mean, by_hand.posterior(encoding(coded[:3])).mean, 1e-9)


@pytest.mark.parametrize("shape", [(6000,), (3000, 2), (6000, 1)])
def test_many_points_go_in_chunks_unless_they_need_gradients(shape):
    query = queries(6000, 2).view(*shape, 3)
    expected = default().posterior(query.reshape(-1, 1, 3).clone().requires_grad_())
    with (
        mock.patch("gpytorch_ar1.inference.moments.points_per_chunk", return_value=256),
        mock.patch.object(OutputPosterior, "at", autospec=True, side_effect=OutputPosterior.at) as at,
    ):
        posterior = default().posterior(query)
        assert_close(posterior.mean.flatten(), expected.mean.flatten(), 1e-9)
        assert_close(posterior.variance.flatten(), expected.variance.flatten(), 1e-9)
    assert max(call.args[1].shape[:-1].numel() for call in at.call_args_list) == 256


def test_torch_compile_runs_over_the_posterior():
    model = fit_ar1(AR1MultiFidelityGP(X, Y, levels=LINEAR))
    query = X[X[:, -1] == 1] * X.new_tensor([0.9, 0.9, 1])
    expected = model.posterior(query).mean
    assert_close(torch.compile(lambda X: model.posterior(X).mean, backend="eager")(query), expected, 1e-12)


@pytest.mark.parametrize("noise", [0.25, np.full((2, 1), 0.25), [0.25, 0.25], torch.tensor(0.25)])
def test_variances_to_add_may_come_in_any_container(noise):
    noisy, plain = (default().posterior(queries(2, 2), observation_noise=value) for value in (noise, False))
    assert_close(noisy.variance - plain.variance, 0.25, 1e-12)


@pytest.mark.parametrize("chosen", [["y1"], torch.tensor([1]), np.array([1])])
def test_outputs_are_chosen_by_name_or_from_any_container(chosen):
    model, query = AR1MultiFidelityGP(X, TWO, warn=False), queries(2, 2)
    for posterior in (model.posterior(query, chosen), model.subset_output(chosen).posterior(query)):
        assert torch.equal(posterior.mean, model.posterior(query).mean[:, 1:])
    assert model.posterior(query, torch.tensor([0])).mean.shape == (2, 1)


def test_a_likelihood_that_is_not_the_models_is_pointed_out():
    with pytest.warns(AR1Warning, match="not that of this GaussianLikelihood"):
        fit_gpytorch_mll(
            ExactMarginalLogLikelihood(gpytorch.likelihoods.GaussianLikelihood(), AR1MultiFidelityGP(X, Y))
        )


@pytest.mark.parametrize("device", ["mps", "mps:0", torch.device("mps")])
def test_apples_mps_is_refused(device):
    with pytest.raises(ValueError, match="MPS device has no float64"):
        default().to(device)

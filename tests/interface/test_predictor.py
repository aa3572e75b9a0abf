import json
import sys
from unittest import mock

import gpytorch
import onnxruntime
import pytest
import torch
from botorch.models.transforms import Log

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec
from tests import linked, meshes
from tests.problems import assert_close, points, queries, table


def inputs_of(model, X):
    return model.dataset.schema.column.drop(X)


def assert_agrees(model, results, x, level=-1, tolerances=(1e-9, 1e-6)):
    expected, spread = model.predict(x, level), model.train_targets.std()
    for result, own, tolerance in zip(results, (expected.mean, expected.stddev), tolerances, strict=True):
        assert result.shape == own.shape
        assert_close(torch.as_tensor(result) / spread, own / spread, tolerance)


def curved():
    model = linked.unsearched((16, 12), "partly nested", structures=["all"], power=0, noisy=True)
    return model.condition_on_observations(linked.mixed_queries(3, 2, seed=7), torch.tensor([[1.0], [2.0], [1.5]]))


def field(components=2):
    X, Y = table((14, 7), "unrelated")
    Y = torch.sin(Y.reshape(-1, 1) * torch.linspace(0.1, 1, 5))
    return AR1MultiFidelityGP(X, Y, components=components, warn=False)


def sparse():
    return AR1MultiFidelityGP(*table((30, 8), "unrelated"), levels=LevelSpec(inducing_points=6), warn=False)


MODELS = {"curved": curved, "dials": lambda: meshes.unsearched(2, noisy=True), "field": field, "sparse": sparse}


@pytest.mark.parametrize("level", [0, -1])
@pytest.mark.parametrize("kind", MODELS)
def test_the_predictor_gives_what_predict_does_with_or_without_solves(kind, level):
    model = MODELS[kind]()
    rows = inputs_of(model, model.train_inputs[0])
    x = torch.cat([rows, rows.roll(1, 0).where(torch.arange(rows.shape[1]) == 0, rows)])
    predictor = model.predictor(level)
    assert_agrees(model, predictor(x), x, level)
    assert_agrees(model, predictor.by_products()(x), x, level)


def test_the_moments_have_first_and_second_derivatives():
    predictor, x = curved().predictor(), linked.mixed_queries(2, 2)[:, :3]

    def moments(numeric):
        return predictor(torch.cat([numeric, x[:, 2:]], -1))

    numeric = x[:, :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(moments, numeric) and torch.autograd.gradgradcheck(moments, numeric)


def test_products_keep_the_variances_of_an_ill_conditioned_level():
    model = AR1MultiFidelityGP(*table((60, 12)), levels=LevelSpec(kernel="rbf", lengthscale=1.0, noise=0), warn=False)
    x = torch.cat([inputs_of(model, model.train_inputs[0]), points(20)])
    assert_close(model.predictor().by_products()(x)[1] / model.predict(x).stddev, 1, 1e-2)


def test_the_predictor_outlives_changes_to_the_model_and_keeps_its_precision():
    model, x = field(), points(4)
    predictor, expected = model.predictor(), model.predict(x).mean
    model.outputs.field.centre.add_(1)
    assert_close(predictor.float()(x)[0], expected, 1e-12)
    assert predictor(x.float())[0].dtype == torch.float32
    with pytest.raises(ValueError, match="without the level"):
        predictor(queries(4, 2))


def test_torch_exports_a_field_for_any_number_of_points():
    model = field(1)
    program = torch.export.export(model.predictor(0), (points(3),), dynamic_shapes=({0: torch.export.Dim("n")},))
    for count in (1, 9):
        assert_agrees(model, program.module()(points(count)), points(count), 0)


def test_an_onnx_file_predicts_in_full_precision_and_names_its_columns(tmp_path):
    model = linked.unsearched((16, 12), "partly nested", structures=["all"], power=0, noisy=True)
    # A warp near zero is where log(1 + x) would lose its digits.
    model.hierarchies[0].levels[0].warp.data.zero_()
    model.export(path := tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(path)
    for count in (1, 30):
        x = inputs_of(model, linked.mixed_queries(count, 2)) * torch.tensor(
            [
                1.2,
                1.2,
                1,
            ]
        )
        assert_agrees(model, session.run(["mean", "stddev"], {"x": x.numpy()}), x, tolerances=(1e-11, 1e-11))
    metadata = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    assert metadata["inputs"] == list(model.names.inputs) and metadata["level"] == "1"
    assert metadata["categories"] == model.categories != {}
    assert b"gpytorch_ar1/" not in path.read_bytes()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"levels": LevelSpec(kernel=gpytorch.kernels.RQKernel())}, "custom kernel"),
        ({"levels": LevelSpec(trend=torch.cos)}, "custom trend"),
        ({"outcome_transform": Log()}, r"outcome_transform \(Log\)"),
    ],
)
def test_export_names_what_it_cannot_write(options, name, tmp_path):
    X, Y = table((10, 6))
    with pytest.raises(ValueError, match=name):
        AR1MultiFidelityGP(X, Y.exp(), warn=False, **options).export(tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def test_export_names_its_extra(tmp_path):
    with mock.patch.dict(sys.modules, {"onnxscript.optimizer": None}), pytest.raises(ImportError, match=r"\[onnx\]"):
        sparse().export(tmp_path / "model.onnx")


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_tracing_the_posterior_is_refused():
    model = sparse().eval().requires_grad_(False)
    with pytest.raises(ValueError, match="predictor"):
        torch.jit.trace(lambda X: model.posterior(X).mean, queries(3, 2))


@pytest.mark.parametrize("count", [5, 38])
def test_the_variational_bound_of_gpytorch_is_refused_with_the_cure(count):
    model = sparse()
    bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, num_data=38)
    with pytest.raises((AttributeError, ValueError), match="ExactMarginalLogLikelihood"):
        bound(model(model.train_inputs[0][:count]), model.train_targets[:count])

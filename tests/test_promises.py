"""Programs written against a release keep working, and the models that it saved keep their answers."""

import functools
import inspect
import pkgutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from gpytorch_ar1 import (
    AR1MultiFidelityGP,
    AR1Warning,
    Categorical,
    Float,
    Integer,
    LevelSpec,
    NormalInverseGamma,
    Study,
    fit_ar1,
)
from tests import released
from tests.problems import assert_close, assert_same_predictions

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("format_*"))
INTERFACE = sorted({line for folder in RELEASES for line in (folder / "interface.txt").read_text().splitlines()})
# The release merged equal replicates where others differ, which was a wrong result.
CORRECTED = RELEASES[1] / "repeats.pt"
MODELS = [path for folder in RELEASES for path in sorted(folder.glob("*.pt")) if not path.stem.endswith("_answers")]
for_each_model = pytest.mark.parametrize(
    "path", [path for path in MODELS if path != CORRECTED], ids=lambda path: f"{path.parent.name}-{path.stem}"
)


def broken_calls(old, new):
    """Why a call that fits the old signature might fail under the new one, or mean something else."""
    places = {name: place for place, name in enumerate(new.parameters)}
    for place, (name, before) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if before.kind in (before.VAR_POSITIONAL, before.VAR_KEYWORD):
            if all(parameter.kind != before.kind for parameter in new.parameters.values()):
                yield f"{before} is gone"
        elif now is None or now.kind != before.kind:
            yield f"{name} is gone, or of another kind"
        elif before.kind != before.KEYWORD_ONLY and places[name] != place:
            yield f"{name} has moved"
        elif before.default is not before.empty and repr(now.default) != repr(before.default):
            yield f"{name} has another default"
    for name, now in new.parameters.items():
        is_variadic = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if name not in old.parameters and now.default is now.empty and not is_variadic:
            yield f"{name} is new and required"


def signature(arguments):
    return inspect.signature(eval(f"lambda {arguments}: None"))


def load(path):
    return AR1MultiFidelityGP.load(path, **released.code_of(path.stem))


def recorded(path):
    return torch.load(path.with_stem(f"{path.stem}_answers"), weights_only=True)


def assert_answers_as_recorded(model, path):
    expected = recorded(path)
    answers = released.answers(model, expected["x"])
    for name, values in expected["answers"].items():
        assert np.shape(answers[name]) == np.shape(values), name
        # On a level that is close to singular, the release's own values of these differ by 1e-5 between processors.
        tolerance = 1e-4 if name.endswith((": trend", ": rate", ": coefficient_covariance")) else 1e-6
        np.testing.assert_allclose(answers[name], values, rtol=tolerance, atol=tolerance, err_msg=name)


@functools.cache
def instances():
    """One of each class, so that an attribute may be a field or a property."""
    path = RELEASES[0] / "prior.pt"
    model, x, study = load(path), recorded(path)["x"], Study(bounds=[[0.0], [1.0]], costs=[1, 10])
    study.add([[0.1], [0.4], [0.6], [0.9]], 1, [3.0, 1.0, 2.0, 4.0])
    settings = LevelSpec(), NormalInverseGamma(), Float(0, 1), Integer(0, 3), Categorical(["a", "b"])
    results = model.predict(x), model.estimates()[-1], model.cross_validate(), model.sobol(num_paths=8, num_points=64)
    return (
        model,
        study,
        study.ask(),
        study.recommend(),
        model.bayesian_posterior(model.train_inputs[0]),
        *settings,
        *results,
    )


@pytest.fixture(autouse=True)
def without_advice():
    with warnings.catch_warnings(action="ignore", category=AR1Warning):
        yield


def test_the_records_are_there():
    assert {path.stem for path in MODELS} == {build.__name__ for build in released.MODELS}
    assert {line.partition("(")[0] for line in INTERFACE} >= {*released.WITH_SIGNATURES, *released.WITHOUT_SIGNATURES}


@pytest.mark.parametrize("line", INTERFACE, ids=lambda line: line.partition("(")[0])
def test_a_released_name_is_still_there_and_takes_the_same_calls(line):
    path, _, base = line.partition(" < ")
    path, is_callable, arguments = f"gpytorch_ar1.{path}".partition("(")
    parent, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(parent)
    if base:
        assert issubclass(getattr(owner, name), pkgutil.resolve_name(base))
    elif is_callable:
        assert not list(broken_calls(signature(arguments[:-1]), inspect.signature(getattr(owner, name))))
    elif inspect.isclass(owner):
        instance = next(instance for instance in instances() if isinstance(instance, owner))
        assert not inspect.isroutine(getattr(instance, name))
    else:
        assert inspect.isclass(getattr(owner, name))


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        ("a, b=1, *, c=2, **options", False),
        ("a=0, b=1, d=3, *, e=4, c=2, **rest", False),
        ("z, b=1, *, c=2, **options", True),
        ("a, d=3, b=1, *, c=2, **options", True),
        ("a, *, b=1, c=2, **options", True),
        ("a, b, *, c=2, **options", True),
        ("a, b=1, *, c=3, **options", True),
        ("a, b=1, *, c=2, d, **options", True),
        ("a, b=1, *, c=2", True),
    ],
)
def test_the_guard_tells_an_addition_from_a_break(new, is_broken):
    assert any(broken_calls(signature("a, b=1, *, c=2, **options"), signature(new))) == is_broken


@for_each_model
def test_a_released_file_answers_as_it_did_and_again_when_saved_anew(path, tmp_path):
    model = load(path)
    assert_answers_as_recorded(model, path)
    model.save(tmp_path / path.name)
    assert_answers_as_recorded(load(tmp_path / path.name), path)


@for_each_model
def test_a_released_file_is_conditioned_refitted_and_saved(path, tmp_path):
    expected, copy = recorded(path), tmp_path / path.name
    x, (mean, stddev) = expected["x"], expected["conditioned"]
    model = released.conditioned(load(path), x)
    assert_close(model.predict(x).mean, mean, 1e-6)
    assert_close(model.predict(x).stddev, stddev, 1e-6)
    model.save(copy)
    # Rows that were added in two turns are loaded as one, with a little more jitter. The release differs by 1.01e-6.
    assert_same_predictions(load(copy), model, x, 2e-6 if path.match("format_2/added_rows.pt") else 1e-6)

    # A new fit may choose another model, so it has only to agree within the error bars.
    refitted = fit_ar1(model).predict(x)
    assert ((refitted.mean - mean).abs() <= 4 * torch.hypot(refitted.stddev, stddev)).all()
    if path.stem != "every_structure":  # That has too few rows to be certain of anything.
        assert (refitted.stddev.median(0).values < mean.std(0) / 2).all()
    model.save(copy)
    assert_same_predictions(load(copy), model, x)


def test_a_released_file_with_replicates_now_counts_them_all():
    model = load(CORRECTED)
    assert [estimate.num_rows for estimate in model.estimates()] == [48, 24]
    assert_close(model.train_targets, recorded(CORRECTED)["answers"]["targets"], 0)


def test_a_released_file_under_a_logarithm_predicts_the_mean_once_it_is_refitted():
    path = RELEASES[1] / "power.pt"
    model, x = load(path), recorded(path)["x"]

    def mean_over_median():
        prediction = model.predict(x, 0, observation_noise=True)
        return prediction.mean / prediction.interval(1e-9)[0]

    assert_close(mean_over_median(), 1, 1e-6)
    fit_ar1(model)
    assert (mean_over_median() > 1.002).all()

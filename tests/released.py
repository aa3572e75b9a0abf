"""Records what a release offers and stores, for ``test_promises.py``. It uses the public interface alone.

With the release's source in RELEASE, and from the root of this tree:

    PYTHONPATH=RELEASE python tests/released.py tests/fixtures/format_N
"""

import dataclasses
import inspect
import pkgutil
import sys
from pathlib import Path

import gpytorch
import pandas as pd
import torch
from botorch.models.transforms import Log

from gpytorch_ar1 import AR1MultiFidelityGP, LevelSpec, NormalInverseGamma, fit_ar1

# What docs/api.rst lists, with the members that it names or describes. Fields of records are added to these.
WITH_SIGNATURES = {
    "AR1MultiFidelityGP": "from_levels from_dataframe predict posterior bayesian_posterior predict_scale estimates "
    "cross_validate condition_on_observations subset_output set_train_data save load fidelities fidelity_feature "
    "sample_paths sobol categories",
    "fit_ar1": "",
    "LevelSpec": "",
    "NormalInverseGamma": "",
    "AR1LinearOperator": "from_blocks",
    "nested_design": "",
    "Study": "add ask best_trial close constraints costs direction enqueue levels model objectives optimize "
    "pareto_trials read recommend spent stop tell to_frame trials __enter__ __exit__",
    "Float": "",
    "Integer": "",
    "Categorical": "",
    "LogGainPerCost": "",
    "LogVarianceReductionPerCost": "",
    "plots.plot_field": "",
    "plots.plot_link": "",
    "plots.plot_pareto": "",
    "plots.plot_sobol": "",
    "plots.plot_slice": "",
    "plots.plot_cross_validation": "",
    "plots.plot_scale": "",
    "plots.plot_study": "",
    "ax.ar1_generator_spec": "",
}
WITHOUT_SIGNATURES = {
    "AR1Warning": "",
    "prediction.Prediction": "interval variance to_frame",
    "estimates.Estimates": "to_frame",
    "interface.paths.SamplePaths": "__call__",
    "sensitivity.SobolIndices": "first_order_interval total_interval to_frame",
    "optimization.Recommendation": "",
    "estimates.LevelEstimate": "coefficient_interval variance_interval",
    "bayesian.BayesianPosterior": "mean variance quantile density rsample",
    "validation.CrossValidation": "standardized_residuals rmse q2 max_error to_frame",
    "optimization.Trial": "",
}
ESTIMATES = "lengthscale variance noise scale trend coefficient_covariance shape rate trend_variances jitter"


def bare_signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters])


def public_interface():
    """A line for each name: with its arguments if it may be called, and with its bases from other packages."""
    for path, members in (WITH_SIGNATURES | WITHOUT_SIGNATURES).items():
        owner = pkgutil.resolve_name(f"gpytorch_ar1.{path}")
        yield f"{path}{bare_signature(owner) if path in WITH_SIGNATURES else ''}"
        for base in getattr(owner, "__mro__", ())[1:-1]:
            if base.__module__.partition(".")[0] not in ("gpytorch_ar1", "abc") and not base.__name__.startswith("_"):
                yield f"{path} < {base.__module__}.{base.__name__}"
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        for name in [field.name for field in fields if not field.name.startswith("_")] + members.split():
            member = getattr(owner, name, None)
            yield f"{path}.{name}{bare_signature(member) if inspect.isroutine(member) else ''}"


def simulate(x, level):
    """Positive and skewed, with a curved link: data on which later defaults would choose another model."""
    cheap = (1.5 * (3 * x[:, :1]).sin() * (1 - x[:, 1:2] / 2)).exp()
    return cheap + level * (0.05 * cheap**2 + x[:, 1:2] + x[:, 2:3].sum(-1, keepdim=True))


def runs(sizes, is_nested=True, noise=0.0, width=2):
    generator = torch.Generator().manual_seed(0)
    pool = torch.quasirandom.SobolEngine(width, scramble=True, seed=0).draw(sum(sizes), dtype=torch.float64)
    xs = [pool[:size] for size in sizes] if is_nested else list(pool.split(sizes))
    errors = [noise * torch.randn(size, 1, generator=generator, dtype=torch.float64) for size in sizes]
    return xs, [simulate(x, level) + error for level, (x, error) in enumerate(zip(xs, errors, strict=True))]


def table(xs, ys):
    X = torch.cat([torch.nn.functional.pad(x, (0, 1), value=level) for level, x in enumerate(xs)])
    return X, torch.cat(ys)


def code_of(name):
    """The arguments that a file cannot hold, and that ``load`` must be given again."""
    if name == "custom_kernel":
        kernel = gpytorch.kernels.RQKernel(ard_num_dims=2)
        return {"levels": [LevelSpec(kernel=kernel), LevelSpec(trend=lambda x: torch.cat([x[:, :1] ** 0, x], -1))]}
    return {"outcome_transform": Log()} if name == "logarithm" else {}


def frame():
    X, Y = table(*runs([20, 12, 8]))
    columns = pd.DataFrame({"speed": X[:, 0], "angle": X[:, 1], "lift": Y[:, 0], "drag": X[:, 0] - Y[:, 0].sqrt()})
    meshes = ["coarse", "medium", "fine"]
    columns["mesh"] = [meshes[int(level)] for level in X[:, -1]]
    return fit_ar1(AR1MultiFidelityGP.from_dataframe(columns, ["speed", "angle"], ["lift", "drag"], "mesh", meshes))


def variational():
    levels = [LevelSpec(inducing_points=16), LevelSpec()]
    return fit_ar1(AR1MultiFidelityGP.from_levels(*runs([80, 10], noise=0.03), levels))


def prior():
    belief = NormalInverseGamma(mean=[1.0, 0.0, 0.0, 0.5], covariance=[1.0, 0.5, 0.5, 4.0], shape=3.0, rate=0.2)
    levels = [LevelSpec(), LevelSpec(kernel="matern52_product", trend="constant", scale="linear", prior=belief)]
    return fit_ar1(AR1MultiFidelityGP.from_levels(*runs([20, 10]), levels))


def added_rows():
    xs, ys = runs([24, 12])
    model = fit_ar1(AR1MultiFidelityGP.from_levels([xs[0][:-4], xs[1][:-2]], [ys[0][:-4], ys[1][:-2]]))
    return model.condition_on_observations(*table([xs[0][-4:], xs[1][-2:]], [ys[0][-4:], ys[1][-2:]]))


def constant_inputs():
    """Noisy unrelated designs. The third input is constant on the cheap level, and the fourth on both."""
    xs, ys = runs([25, 14], is_nested=False, noise=0.05, width=4)
    xs[0][:, 2], xs[0][:, 3], xs[1][:, 3] = 0.5, 0.25, 0.25
    return fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys))


def given_noise():
    X, Y = table(*runs([22, 10], noise=0.05))
    return fit_ar1(AR1MultiFidelityGP(X, Y, 0.0025 * (0.5 + X[:, :1])))


def custom_kernel():
    return fit_ar1(AR1MultiFidelityGP.from_levels(*runs([20, 10]), **code_of("custom_kernel")))


def logarithm():
    return fit_ar1(AR1MultiFidelityGP.from_levels(*runs([20, 10]), **code_of("logarithm")))


def mesh_sizes():
    """The level column comes first, and falls towards the target."""
    X, Y = table(*runs([20, 10], is_nested=False))
    X = torch.cat([0.5 - 0.25 * X[:, -1:], X[:, :-1]], -1)
    return fit_ar1(AR1MultiFidelityGP(X, Y, fidelity_feature=0, fidelities=[0.5, 0.25]), objective="reml")


def curved_link():
    return fit_ar1(AR1MultiFidelityGP.from_levels(*runs([20, 12], is_nested=False), LevelSpec(link="nonlinear")))


def every_structure():
    """Unrelated designs so small that the evidence keeps many structures, of which later releases may search fewer."""
    xs, ys = runs([16, 8, 6, 5], is_nested=False)
    return fit_ar1(
        AR1MultiFidelityGP.from_levels(
            xs, [y + (5 * t * x[:, :1]).sin() for t, (x, y) in enumerate(zip(xs, ys, strict=True))]
        )
    )


def power():
    """Noisy and skewed, so that the evidence takes a logarithm, and the mean differs from the median."""
    xs, ys = runs([40, 14], noise=0.1)
    return fit_ar1(AR1MultiFidelityGP.from_levels(xs, [y.exp() for y in ys]))


def categories():
    xs, ys = runs([30, 14], width=3)
    xs = [torch.cat([x[:, :2], (3 * x[:, 2:]).floor()], -1) for x in xs]
    return fit_ar1(AR1MultiFidelityGP.from_levels(xs, ys, categorical=[2]))


def field():
    xs, ys = runs([24, 10])
    grid = torch.linspace(0, 1, 12, dtype=torch.float64)
    curves = [y * (3 * grid + x[:, 1:]).sin() for x, y in zip(xs, ys, strict=True)]
    model = fit_ar1(AR1MultiFidelityGP.from_levels([xs[0], xs[1][:-1]], [curves[0], curves[1][:-1]], components="auto"))
    return model.condition_on_observations(table(xs, curves)[0][-1:], curves[1][-1:])


def repeats():
    """Readings in whole numbers, so that some replicates are equal and others differ."""
    xs, ys = runs([12, 6])
    wobble = [0.4 * torch.arange(4.0 * len(y), dtype=torch.float64).sin()[:, None] for y in ys]
    readings = [(y.repeat(4, 1) + error).round() for y, error in zip(ys, wobble, strict=True)]
    return fit_ar1(AR1MultiFidelityGP.from_levels([x.repeat(4, 1) for x in xs], readings, output_power=1))


MODELS = [frame, variational, prior, added_rows, constant_inputs, given_noise, custom_kernel, logarithm, mesh_sizes]
MODELS += [curved_link, every_structure, power, categories, field, repeats]


def with_levels(model, x):
    """The points, at the levels in turn."""
    level = x.new_tensor(model.fidelities).repeat(len(x))[: len(x), None]
    place = model.fidelity_feature % (x.shape[-1] + 1)
    return torch.cat([x[:, :place], level, x[:, place:]], -1)


def conditioned(model, x):
    """After a further run at each of three points, which agrees with the model but for a tenth of a deviation."""
    X, count = with_levels(model, x[:3]), len(model.fidelities)
    predictions = [model.predict(x[row : row + 1], row % count) for row in range(3)]
    return model.condition_on_observations(X, torch.cat([p.mean + 0.1 * p.stddev for p in predictions]))


@torch.no_grad()
def answers(model, x):
    """All that a user can read from a model, by name."""
    is_one_by_one = model.num_outputs < 10  # A field has no ρ or Bayesian predictive of its own.
    found = {"fidelities": model.fidelities, "inputs": model.train_inputs[0], "targets": model.train_targets}
    for level in range(len(model.fidelities)):
        latent, noisy = (model.predict(x, level, observation_noise=noise) for noise in (False, True))
        found |= {f"mean {level}": latent.mean, f"stddev {level}": latent.stddev, f"noisy {level}": noisy.stddev}
        found[f"interval {level}"] = torch.cat(latent.interval())
        if level and is_one_by_one:
            scale = model.predict_scale(x, level)
            found |= {f"scale {level}": scale.mean, f"scale stddev {level}": scale.stddev}
    posterior = model.posterior(with_levels(model, x))
    if hasattr(posterior, "distribution"):
        found |= {"joint mean": posterior.mean, "joint covariance": posterior.distribution.covariance_matrix}
        if is_one_by_one:
            bayesian = model.bayesian_posterior(with_levels(model, x))
            found |= {"bayesian mean": bayesian.mean, "bayesian variance": bayesian.variance}
        folds = model.cross_validate()
        found |= {f"folds {name}": getattr(folds, name) for name in ("index", "observed", "mean", "variance", "noise")}
    for estimate in model.estimates():
        level = f"{estimate.output}, {estimate.level}, {estimate.num_rows} rows, {estimate.kernel}"
        found |= {f"{level}: {name}": getattr(estimate, name) for name in ESTIMATES.split()}
    return {name: torch.as_tensor(value, dtype=torch.float64).tolist() for name, value in found.items()}


def record(folder):
    folder.mkdir()  # Never over a release's files.
    (folder / "interface.txt").write_text("".join(f"{line}\n" for line in public_interface()))
    for build in MODELS:
        model = build()
        model.save(folder / f"{build.__name__}.pt")
        width = model.train_inputs[0].shape[-1] - 1
        x = torch.rand(6, width, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
        if model.categories:
            x[:, -1] = (3 * x[:, -1]).floor()
        after = conditioned(model, x).predict(x)
        expected = {"x": x, "answers": answers(model, x), "conditioned": (after.mean, after.stddev)}
        torch.save(expected, folder / f"{build.__name__}_answers.pt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))

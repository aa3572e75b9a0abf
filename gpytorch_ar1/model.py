"""The model that users build, and what they ask of it."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils import fantasize as fantasize_flag
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from gpytorch_ar1.bayesian import BayesianPosterior, StudentPredictive
from gpytorch_ar1.data.dataset import Dataset, as_list
from gpytorch_ar1.data.frames import Frame
from gpytorch_ar1.data.layouts import LongForm, from_level_tables, from_one_frame
from gpytorch_ar1.data.names import Names, index_of
from gpytorch_ar1.data.rows import Observations
from gpytorch_ar1.data.tables import check_device, check_finite
from gpytorch_ar1.data.tensors import map_tensors
from gpytorch_ar1.diagnostics.advice import Advisor
from gpytorch_ar1.diagnostics.crash_report import report_bad_rows
from gpytorch_ar1.errors import rows_labelled
from gpytorch_ar1.estimates import Estimates, estimate_levels
from gpytorch_ar1.inference.hierarchy import Hierarchy
from gpytorch_ar1.inference.migration import upgrade_field
from gpytorch_ar1.inference.moments import Queries
from gpytorch_ar1.interface import file_format, saving
from gpytorch_ar1.interface.fit import fit_as_asked
from gpytorch_ar1.interface.new_rows import checked_rows, read_added_rows, read_replacement
from gpytorch_ar1.interface.onnx import write_onnx
from gpytorch_ar1.interface.options import ModelOptions, fidelity_columns, named_fidelities
from gpytorch_ar1.interface.paths import SamplePaths, draw_matheron_paths
from gpytorch_ar1.interface.predictor import Predictor
from gpytorch_ar1.interface.preprocessing import TRANSFORM_NAMES, Preprocessor, stand_in
from gpytorch_ar1.interface.priors import prior_distribution, prior_moments
from gpytorch_ar1.interface.summary import summarize
from gpytorch_ar1.levels.spec import LevelSpec
from gpytorch_ar1.linalg.distributions import AR1Normal, Moments
from gpytorch_ar1.linalg.likelihood import IN_PLACE_OF_ELBO, AR1Likelihood
from gpytorch_ar1.outliers import Outliers, collect_outliers
from gpytorch_ar1.prediction import Prediction, predict_pointwise, predict_scale
from gpytorch_ar1.sampling.outputs import ModelPaths
from gpytorch_ar1.sampling.prior import NUM_FEATURES
from gpytorch_ar1.sensitivity import SobolIndices, sobol_indices
from gpytorch_ar1.uncertainty.calibration import Calibration
from gpytorch_ar1.uncertainty.emulator import Emulator, check_count
from gpytorch_ar1.uncertainty.propagation import Propagation
from gpytorch_ar1.validation import TABLES, CrossValidation, cross_validate


@dataclass(frozen=True)
class _Fantasy:
    """The posteriors given a batch of imagined rows, and those rows."""

    posteriors: tuple[Any, ...]
    batch_shape: torch.Size
    additions: tuple[Dataset, ...]


class AR1MultiFidelityGP(gpytorch.models.GP, GPyTorchModel, FantasizeMixin):  # type: ignore[misc]
    """The autoregressive multi-fidelity Gaussian process ``Z_t(x) = ρ_t(x) Z_{t-1}(x) + δ_t(x)``.

    The design may be nested or not, and noisy or not (Kennedy and O'Hagan, 2000; Le Gratiet, 2013). Under a linear link
    the posterior is exact. Under a curved link, the uncertainty of a level passes to the next to first order.

    Args:
        train_X: ``n x (d+1)``: the inputs in raw units and a level column, with rows in any order. Batch
            dimensions in front of all three tables give independent models, as in BoTorch.
        train_Y: ``n x m`` outputs, each modelled on its own. A row may lack some of them, as NaN or under a mask.
        train_Yvar: ``n x m`` known noise variances. They take the place of the levels' ``noise`` settings, which hold
            where they are NaN.
        fidelity_feature: The column of ``train_X`` that names the level, by index or by name.
        fidelities: That column's values from cheapest to target, such as mesh sizes ``[0.1, 0.05]``.
            By default its distinct values, ascending.
        levels: One `LevelSpec` for all levels, or one per level.
        input_transform: Not needed, as the model scales by itself. It never affects the level column.
        outcome_transform: Not needed either; a nonlinear one such as ``Log`` is applied.
        data_fidelities: ``[fidelity_feature]``, as ``SingleTaskMultiFidelityGP`` spells it. A column that takes many
            values in [0, 1] is a continuous fidelity with a target of 1.
        output_power: The power in which an output of one sign is modelled: 1, 0.5, 0 for the logarithm, or ``"auto"``
            (by evidence). Results stay in the output's own units.
        categorical: The columns of ``train_X`` that hold categories, by index or by name. A tensor has whole numbers
            there, and a frame any labels.
        components: For outputs that form a curve or a field: a number of principal components, or ``"auto"``. The
            components are modelled in place of the outputs, which are then correlated.
        max_exact_rows: A level with more rows than this and no inducing points is refused.
        warn: Whether the model gives advice, as `AR1Warning`.
        target_fidelities: The columns that hold a continuous fidelity, by index or by name, each with the value at
            which it is exact: ``{"mesh size": 0}``, or ``{"cells": math.inf}``. If ``fidelity_feature`` is None or
            names one of them, the model has one level.
        **botorch_options: ``iteration_fidelity`` names the level column too. The other keywords of
            ``SingleTaskMultiFidelityGP`` are refused with what to write in their place.

    Example:
        >>> model = fit_ar1(AR1MultiFidelityGP(train_X, train_Y))
        >>> lower, upper = model.predict(x).interval(0.95)
    """

    preprocessor: Preprocessor
    _supports_batched_models = False

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        fidelity_feature: int | str | None = -1,
        fidelities: Sequence[float | str] | None = None,
        levels: LevelSpec | Sequence[LevelSpec] | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        data_fidelities: Sequence[int] | None = None,
        output_power: str | float = "auto",
        categorical: Sequence[int | str] | None = None,
        components: str | int | None = None,
        max_exact_rows: int = 15_000,
        warn: bool = True,
        target_fidelities: Mapping[int | str, float] | None = None,
        **botorch_options: Any,
    ) -> None:
        advisor, named = Advisor(bool(warn)), named_fidelities(data_fidelities, botorch_options)
        column, targets = fidelity_columns(
            train_X, fidelity_feature, named, fidelities, target_fidelities, advisor.note
        )
        dataset = Dataset.read(train_X, train_Y, train_Yvar, column, fidelities, targets, categorical, advisor.note)
        options = ModelOptions.read(levels, len(dataset.schema.column.values), output_power, components, max_exact_rows)
        preprocessor = Preprocessor.read(dataset, input_transform, outcome_transform)
        if preprocessor.outcome_transform is not None:
            preprocessor.outcome_transform.train()
            with rows_labelled(dataset.labels):
                Y, Yvar = preprocessor.transform_outputs(
                    dataset.X, dataset.Y, dataset.Yvar if dataset.has_noise else None
                )
            dataset = dataset.with_rows(dataset.X, Y, Yvar, dataset.labels)
        self._assemble(dataset, options, preprocessor, advisor)
        advisor.review_design(self.hierarchies[0], self.names.levels)
        advisor.review_dials(self.hierarchies, self.names)

    def _assemble(self, dataset: Dataset, options: ModelOptions, preprocessor: Preprocessor, advisor: Advisor) -> None:
        super().__init__()
        self.dataset, self.options, self.advisor = dataset, options, advisor
        self._fantasy: _Fantasy | None = None
        self._use_preprocessor(preprocessor)
        self.likelihood = AR1Likelihood(self._training_noise)
        with rows_labelled(dataset.labels):
            self.outputs = options.build_outputs(dataset, preprocessor, advisor.note)
        self.register_load_state_dict_post_hook(AR1MultiFidelityGP._follow_loaded_state)
        self.train()

    @classmethod
    def from_levels(
        cls,
        Xs: Sequence[Any] | Mapping[Any, Any],
        Ys: Sequence[Any] | Mapping[Any, Any],
        levels: LevelSpec | Sequence[LevelSpec] | None = None,
        **options: Any,
    ) -> Self:
        """A model from one ``n_t x d`` table of inputs and one ``n_t x m`` of outputs per level, cheapest first.

        The level column is the last, with values 0, 1, …, unless ``fidelities`` or the keys of two dicts name the
        levels. Named columns are matched by name. Levels that share one table of inputs leave the outputs blank where
        they were not run. ``options`` go to the constructor, and ``train_Yvar`` may be one table per level too.
        """
        arguments = ("train_Yvar", "fidelities", "categorical", "target_fidelities")
        form = from_level_tables(Xs, Ys, *(options.pop(name, None) for name in arguments))
        return cls._of_long_form(form, levels, options)

    @classmethod
    def from_dataframe(
        cls,
        frame: Any,
        inputs: str | Sequence[str],
        outputs: str | Sequence[str] | Mapping[Any, str | Sequence[str]],
        level: str | None = None,
        fidelities: Sequence[float | str] | None = None,
        levels: LevelSpec | Sequence[LevelSpec] | None = None,
        **options: Any,
    ) -> Self:
        """A model from a pandas, polars or Arrow frame, or a dict of columns. Empty rows are skipped.

        Args:
            frame: The runs.
            inputs: The input columns. `predict` then takes frames, and matches them by these names.
            outputs: The output columns. If each level has its own, with blanks where it was not run, a dict from the
                levels to those, cheapest first: ``{"coarse": "drag_coarse", "fine": "drag_fine"}``.
            level: The column that names each run's level, unless ``outputs`` is a dict. With
                ``target_fidelities=`` there may be none.
            fidelities: Its values, cheapest first. Names such as ``["coarse", "fine"]`` match whatever their case or
                surrounding spaces; in a tensor they are 0, 1, …. Numbers may be left out, and then ascend.
            levels: As in the constructor, which also gets the ``options``. ``train_Yvar`` may name columns, as
                ``outputs`` does, and ``categorical`` those of the ``inputs`` that hold categories.
        """
        noise, categorical, targets = (
            options.pop(name, None) for name in ("train_Yvar", "categorical", "target_fidelities")
        )
        advisor = Advisor(bool(options.get("warn", True)))
        form = from_one_frame(frame, inputs, outputs, level, fidelities, noise, categorical, targets, advisor.note)
        return cls._of_long_form(form, levels, options)

    @classmethod
    def _of_long_form(cls, form: LongForm, levels: Any, options: dict[str, Any]) -> Self:
        named = named_fidelities(
            options.get("data_fidelities"), {"iteration_fidelity": options.get("iteration_fidelity")}
        )
        for column in (options.get("fidelity_feature", -1), *named):
            if column not in (-1, form.num_inputs, *([form.X.names[-1]] if isinstance(form.X, Frame) else [])):
                raise ValueError(f"The level column comes last here, and is not {column!r}. Leave out that argument.")
        if form.targets:
            column = form.num_inputs if form.has_level else None
            options = options | {"target_fidelities": form.targets} | ({} if named else {"fidelity_feature": column})
        elif not named:
            # The caller has named it as the level column, so it is never read as a dial.
            options = options | {"target_fidelities": {}}
        options = options | ({"categorical": form.categorical} if form.categorical else {})
        return cls(form.X, form.Y, form.Yvar, fidelities=form.fidelities, levels=levels, **options)

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        fidelity_features: Sequence[int] | None = None,
        categorical_features: Sequence[int] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """The constructor's arguments from a BoTorch data set, as Ax asks for them."""
        columns = {"data_fidelities": fidelity_features, "categorical": categorical_features}
        return super().construct_inputs(training_data) | {name: at for name, at in columns.items() if at} | options

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        levels: LevelSpec | Sequence[LevelSpec] | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
    ) -> Self:
        """Read a model that `save` wrote, onto the CPU. Load only files that you trust.

        Custom kernels and basis functions are passed again in ``levels``, and nonlinear transforms in their
        arguments. Their parameters, and all other settings, come from the file.
        """
        content = saving.read_content(path)
        dataset, advisor, model = saving.decode_dataset(content), Advisor(content["warn"]), cls.__new__(cls)
        preprocessor = saving.decode_preprocessor(content, dataset, input_transform, outcome_transform, advisor.note)
        model._assemble(dataset, saving.decode_options(content, levels), preprocessor, advisor)
        try:
            model.load_state_dict(content["state"])
        except RuntimeError as error:
            raise ValueError(
                f"The kernels, bases or transforms passed to load differ from those saved in {path}. "
                f"Pass the same ones. {error}"
            ) from error
        model.outputs.restore_extras(content)
        model.outputs.mark_fitted(not content["is_unfitted"])
        return model.eval()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, settings and parameters to one file, atomically."""
        self._refuse_fantasy()
        content = saving.encode(self.dataset, self.options, self.preprocessor, self.outputs)
        file_format.write(path, content | {"warn": self.advisor.is_enabled, "state": self.state_dict()})

    def __repr__(self) -> str:
        fantasies = None if self._fantasy is None else self._fantasy.batch_shape
        return summarize(type(self).__name__, self.dataset, self.preprocessor, self.outputs, fantasies)

    @property
    def names(self) -> Names:
        """What the inputs, outputs and levels are called."""
        return self.dataset.schema.names

    @property
    def categories(self) -> dict[str, dict[str, int]]:
        """For each categorical input, the code that stands for each of its categories in a tensor."""
        return {self.names.inputs[index]: dict(known.codes) for index, known in self.dataset.schema.categories.items()}

    @property
    def fidelities(self) -> list[float]:
        """The values of the level column, cheapest first."""
        return list(self.dataset.schema.column.values)

    @property
    def fidelity_feature(self) -> int | None:
        """The index of the level column in ``X``. A model with continuous fidelities may have none."""
        return self.dataset.schema.column.index

    @property
    def target_fidelities(self) -> dict[int, float]:
        """The target of each continuous fidelity, by its column in ``X``."""
        return {dial.index: dial.target for dial in self.dataset.schema.column.dials}

    @property
    def hierarchies(self) -> list[Hierarchy]:
        """Each output's levels."""
        self._refuse_fantasy()
        return self.outputs.hierarchies

    # Predictions and checks.

    def predict(
        self,
        x: Any,
        level: int | str = -1,
        *,
        observation_noise: bool = False,
        fidelity: Mapping[Any, Any] | None = None,
    ) -> Prediction:
        """The mean and standard deviation at each point, in bounded memory however many there are.

        Args:
            x: ``n x d``, without the level and fidelity columns; or a frame, series or dict with the inputs' names.
            level: The level's index or name. By default the target.
            observation_noise: Whether to predict a noisy run rather than the underlying function.
            fidelity: The values of continuous fidelities, by column: one, or one per point. By default they are
                those in a frame that has them, and else the targets.
        """
        X, dtype, _, labels = self.dataset.read_points(x, level, fidelity, self.advisor.note)
        queries, wanted = replace(self._queries(X, is_training_data=True), dtype=dtype), range(self.num_outputs)
        added = self.preprocessor.read_added_noise(observation_noise, wanted, self.dataset, self.advisor.note)
        prediction = predict_pointwise(
            self.outputs.moments(self._posteriors(), queries, wanted, added, True), len(wanted)
        )
        if self.preprocessor.outcome_transform is not None:
            prediction = prediction.through(partial(self.preprocessor.untransform_outputs, X))
        return prediction.named(self.names.outputs, labels)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint Gaussian posterior, differentiable in ``X``; under GPyTorch's ``prior_mode``, the prior.

        Unless ``X`` needs gradients, its ``mean`` and ``variance`` take bounded memory however many points there are.

        Args:
            X: ``batch_shape x q x (d+1)``, with the level column. Levels may be mixed.
            output_indices: The outputs wanted, by index or by name; by default all.
            observation_noise: True adds each level's noise; a ``batch_shape x q x m`` tensor adds those variances.
            posterior_transform: Applied to the result.
        """
        if self.training:
            self.eval()
        chosen = [index_of(key, self.names.outputs, "output_indices") for key in as_list(output_indices)]
        X, wanted = self.preprocessor.read_query(X, self.dataset, self.advisor.note), chosen or range(self.num_outputs)
        added = self.preprocessor.read_added_noise(observation_noise, wanted, self.dataset, self.advisor.note)
        if gpytorch.settings.prior_mode.on():
            moments: Moments = prior_moments(self.forward(X), self.num_outputs, wanted, added, X.dtype)
        else:
            moments = self.outputs.moments(self._posteriors(), self._queries(X), wanted, added, False)
        distribution = AR1Normal if len(wanted) == 1 else self.outputs.joint_distribution
        posterior: Posterior = GPyTorchPosterior(distribution.of(moments))
        if (transform := self.preprocessor.outcome_transform) is not None:
            posterior = (transform.subset_output(chosen) if chosen else transform).untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def predictor(self, level: int | str = -1) -> Predictor:
        """A plain torch module from ``n x d`` raw inputs to this level's ``(mean, stddev)``, for ``torch.export``."""
        self._refuse_batch("predictor")
        index = self.dataset.schema.level_index(level, self.advisor.note)
        return Predictor.of(self._posteriors(), self.outputs, self.preprocessor, index).eval()

    def export(self, path: str | os.PathLike[str], level: int | str = -1) -> None:
        """Write the `predictor` as an ONNX file, which runs without Python. That needs the ``onnx`` extra."""
        self._refuse_batch("export")
        write_onnx(path, self.predictor(level), self.dataset.schema)

    def predict_scale(self, x: Any, level: int | str = -1) -> Prediction:
        """The slope of this level in the one below, with its uncertainty: ρ(x) under a linear link.

        Arguments as in `predict`. Under an outcome transform it is the slope between the transformed outputs.
        """
        self._refuse_batch("predict_scale")
        self.outputs.require_independent("predict_scale", "Each component has its own ρ: see estimates().")
        X, dtype, index, labels = self.dataset.read_points(x, level, None, self.advisor.note)
        if not index:
            raise ValueError("The cheapest level has no level below it, and so no ρ. Ask for a higher one.")
        inputs = self.preprocessor.inputs(X)
        return predict_scale(self._posteriors(), inputs, index, dtype).named(self.names.outputs, labels)

    def estimates(self) -> Estimates:
        """One `LevelEstimate` per level, in the data's units; with several outputs, output after output.

        With ``components``, the records are those of the components.
        """
        self._refuse_batch("estimates")
        self._review_unfitted()
        names = replace(self.names, inputs=self._input_names(), outputs=self.outputs.names(self.names.outputs))
        parts = (estimate_levels(hierarchy, names, output) for output, hierarchy in enumerate(self.hierarchies))
        estimates = Estimates(estimate for part in parts for estimate in part)
        units = [self.preprocessor.units(name) for name in self.preprocessor.transforms]
        estimates.notes = (
            *(["The model is not fitted: these are starting values."] if self.outputs.is_unfitted() else []),
            *(f"The figures are {own}." for own in units),
        )
        estimates.units = ", and ".join(units)
        return estimates

    def bayesian_posterior(self, X: Any) -> BayesianPosterior:
        """The predictive at ``batch_shape x q x (d+1)`` points, with coefficients, ρ and variances integrated out.

        Given the length-scales it is exact on nested, noise-free designs, and an approximation on others.
        """
        self._refuse_batch("bayesian_posterior")
        self.outputs.require_independent("bayesian_posterior", "Use posterior or predict.")
        self._review_unfitted()
        if self.preprocessor.outcome_transform is not None:
            raise ValueError("bayesian_posterior does not undo an outcome transform. Transform train_Y yourself.")
        X = self.preprocessor.read_query(X, self.dataset, self.advisor.note)
        x, position = self.preprocessor.locate(X, False, self.advisor.note)
        outputs = [StudentPredictive(hierarchy, x, position) for hierarchy in self.hierarchies]
        return BayesianPosterior(outputs, X.dtype, self.names.outputs)

    def cross_validate(self, folds: int | None = None, *, all_levels: bool = True, seed: int = 0) -> CrossValidation:
        """Predict each target row without its fold, in closed form.

        Hyperparameters stay as fitted; integrated coefficients are estimated anew in each fold. That is exact under
        ``link="linear"``, and of first order in the level below under a learned link.

        Args:
            folds: The number of random folds. By default each point is its own: leave-one-out.
            all_levels: Whether a point leaves every level that has it, as in the paper, or the target alone.
            seed: Decides the folds.
        """
        self._refuse_batch("cross_validate")
        self._review_unfitted()
        self.review_rows()
        result = cross_validate(self.outputs, folds, all_levels, seed)
        if self.options.components is None:
            for residuals in result.standardized_residuals.T:
                self.advisor.review_residuals(residuals[~residuals.isnan()])
            self.advisor.review_scores(dict(zip(self.names.outputs, result.q2.reshape(-1).tolist(), strict=True)))
        else:
            self.advisor.review_scores({"most outputs": float(result.q2.nanmedian())})
        result = replace(result, **{name: getattr(result, name).to(self.dataset.dtype) for name in TABLES})
        units = self.preprocessor.units("outcome_transform")
        return replace(result, _outputs=self.names.outputs, _labels=self.dataset.labels, _units=units)

    def outliers(self) -> Outliers:
        """The training rows that the last fit down-weighed, because their neighbours contradict them."""
        self._refuse_batch("outliers")
        self._review_unfitted()
        return collect_outliers(
            self.hierarchies, self.outputs.data, self.dataset, self.preprocessor.untransform_outputs
        )

    def review_rows(self) -> None:
        """Warn of outliers and of crashed runs. Fits, checks and new rows call this."""
        if self.advisor.is_enabled and not self.dataset.X.is_meta:
            self.advisor.given.add("rows")
            untransform = self.preprocessor.untransform_outputs
            report_bad_rows(self.advisor, self.dataset, self.outputs.data, self.outputs.hierarchies, untransform)

    def sample_paths(self, count: int, seed: int = 0) -> SamplePaths:
        """``count`` draws of the posterior, as differentiable functions of ``X`` at any level.

        Example:
            >>> values = model.sample_paths(64)(X)  # 64 x q x m
        """
        return self._sample_paths(count, seed, NUM_FEATURES)

    def _sample_paths(self, count: int, seed: int, num_features: int) -> SamplePaths:
        check_count("count", count, 1)
        check_count("seed", seed, 0)
        if self.batch_shape:
            raise ValueError(
                f"The model is a batch of shape {tuple(self.batch_shape)}, and paths are drawn from a single model. "
                "Condition on one set of observations, or use posterior(X).rsample()."
            )
        paths = ModelPaths(self._posteriors(), getattr(self.outputs, "field", None), int(count), seed, num_features)
        return SamplePaths(paths, self.dataset, self.preprocessor, self.advisor)

    def sobol(self, bounds: Any = None, *, num_paths: int = 200, num_points: int = 2048, seed: int = 0) -> SobolIndices:
        """The first-order and total Sobol' indices of the target, for independent inputs.

        Args:
            bounds: ``2 x d``, the lower and upper bounds without the level column. Or a dict by input, or a list
                with an entry for each: ``(low, high)``, a SciPy distribution, a number that fixes the input, or a
                list of categories. By default an input is uniform over its range, or its categories, in the data.
            num_paths: The sample paths on which the indices are estimated.
            num_points: The most points of integration, rounded up to a power of two. Each costs ``d + 2`` values per
                path. As few as a sixteenth are used, if more would hardly narrow the intervals.
            seed: Decides the paths and the points.
        """
        self._refuse_batch("sobol")
        return sobol_indices(Emulator(self), bounds, num_paths, num_points, seed)

    def propagate(self, inputs: Any, *, num_paths: int = 200, num_points: int = 1024, seed: int = 0) -> Propagation:
        """The distribution of the target's outputs under uncertain inputs: moments, quantiles and probabilities.

        Args:
            inputs: Independent inputs, in any form that `sobol` takes as ``bounds``. Or a table of three or more
                samples, for inputs that depend on each other.
            num_paths: The sample paths on which each statistic is estimated.
            num_points: The points at which the paths are evaluated. The posterior mean gets 32 times as many.
            seed: Decides the paths and the points.

        Example:
            >>> result = model.propagate({"load": scipy.stats.norm(5, 0.4), "span": (8, 12)})
            >>> lower, upper = result.probability(above=170).interval(0.95)
        """
        self._refuse_batch("propagate")
        return Propagation(Emulator(self), inputs, num_paths, num_points, seed)

    def calibrate(
        self,
        x: Any,
        y: Any,
        parameters: Mapping[Any, Any],
        *,
        noise: Any = None,
        discrepancy: bool = True,
        num_samples: int = 2048,
        seed: int = 0,
    ) -> Calibration:
        """The posterior of those inputs of the simulator that experiments do not set (Kennedy and O'Hagan, 2001).

        Args:
            x: The experiments' values of the model's other inputs, or None if it has no others.
            y: Their readings, ``n x m`` with NaN for a missing one. A frame or a dict may have only some outputs.
            parameters: Each parameter's prior, by the input's name or index: ``(low, high)``, a SciPy distribution, or
                a number that fixes it.
            noise: The readings' known variance: a number, one per output, or one per reading. None learns it.
            discrepancy: Whether reality may differ from the simulator by a smooth function of ``x``.
            num_samples: How many samples of the posterior to draw.
            seed: Decides the samples.
        """
        self._refuse_batch("calibrate")
        return Calibration(Emulator(self), x, y, parameters, noise, discrepancy, num_samples, seed)

    # Models with other rows or fewer outputs.

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """A new model that has also seen these rows, by a low-rank update at the present parameters.

        Args:
            X: ``batch_shape x q x (d+1)``, at any levels.
            Y: ``fantasy_shape x batch_shape x q x m``. With batch dimensions the result is a fantasy model,
                which only predicts; without, it is a full model that can be refitted and saved.
            noise: The rows' noise variances; by default their levels'.
        """
        if kwargs:
            self.advisor.note(f"condition_on_observations has no use for {', '.join(kwargs)}. Leave that out.")
        return self._conditioned(read_added_rows(self.dataset, self.preprocessor, X, Y, noise, self.advisor.note))

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> Self:
        """GPyTorch's form of `condition_on_observations`, which model lists call. It has no output dimension."""
        X = self._read_rows(inputs[0] if isinstance(inputs, list | tuple) else inputs)
        return self._conditioned(
            checked_rows(self.dataset, X, targets[..., None], None if noise is None else noise[..., None])
        )

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True, *, Yvar: Any = None) -> None:
        """Replace the training data and keep the parameters, as in GPyTorch. ``strict`` forbids a change of shape."""
        self._refuse_batch("set_train_data")
        dataset = read_replacement(self.dataset, self.preprocessor, inputs, targets, Yvar, strict, self.advisor.note)
        with rows_labelled(dataset.labels):
            self.outputs.set_data(self._checked_observations(dataset))
        self.dataset = dataset
        self._review_new_rows()

    def subset_output(self, idcs: list[int]) -> Self:
        """A model of the given outputs alone."""
        idcs = [index_of(key, self.names.outputs, "idcs") if isinstance(key, str) else key for key in as_list(idcs)]
        if not len(idcs) or not all(0 <= index < self.num_outputs for index in idcs):
            raise ValueError(f"idcs={idcs} is not valid. Pass indices below {self.num_outputs}.")
        dataset = self.dataset.of_outputs(idcs)
        model = self._copy_with(dataset, self.outputs.subset(idcs, self.preprocessor.observations(dataset)))
        model._use_preprocessor(model.preprocessor.of_outputs(idcs))
        if (fantasy := self._fantasy) is not None:
            posteriors = tuple(fantasy.posteriors[index] for index in idcs)
            model._fantasy = _Fantasy(
                posteriors, fantasy.batch_shape, tuple(new.of_outputs(idcs) for new in fantasy.additions)
            )
        return model

    def _conditioned(self, new: Dataset) -> Self:
        is_one_table = not self.batch_shape and new.X.ndim == new.Y.ndim == new.Yvar.ndim == 2
        if self._fantasy is None and fantasize_flag.off() and is_one_table:
            dataset = self.dataset.joined(new)
            self._checked_observations(dataset)
            model = self._copy_with(dataset, self.outputs.extended(self.preprocessor.observations(new))).eval()
            model._review_new_rows()
            return model

        check_finite(new.Y, "A fantasy's Y")
        x, position = self.preprocessor.locate(new.X, True, self.advisor.note)
        imagined = Observations(x, position, new.Y, new.Yvar)
        posteriors = self.outputs.fantasized(self._posteriors(is_answer=False), imagined, fantasize_flag.on())
        batch_shape = torch.broadcast_shapes(
            self.batch_shape, *(table.shape[:-2] for table in (new.X, new.Y, new.Yvar))
        )
        model = copy.copy(self)
        model._fantasy = _Fantasy(posteriors, batch_shape, (*(self._fantasy.additions if self._fantasy else ()), new))
        model.dataset, model.training = replace(self.dataset, schema=new.schema), False
        return model

    def _copy_with(self, dataset: Dataset, outputs: torch.nn.Module) -> Self:
        """A model that shares nothing mutable with this one but the advisor."""
        replaced = [
            (self.outputs, outputs),
            (self.dataset, dataset),
            (self.advisor, self.advisor),
            (self._fantasy, None),
        ]
        return copy.deepcopy(self, {id(old): new for old, new in replaced})

    # What GPyTorch and BoTorch ask of a model.

    @property
    def num_outputs(self) -> int:
        return self.dataset.Y.shape[-1]

    @property
    def _num_outputs(self) -> int:
        return self.num_outputs

    @property
    def _supports_cache_root(self) -> bool:
        """BoTorch's cached Cholesky factors take outputs to be independent."""
        return self.options.components is None

    @property
    def batch_shape(self) -> torch.Size:
        return self.dataset.X.shape[:-2] if self._fantasy is None else self._fantasy.batch_shape

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The raw training inputs, level column included."""
        return (self._all_rows().X.to(self.dataset.dtype),)

    @property
    def train_targets(self) -> Tensor:
        """The training outputs: ``n`` values, or ``m x n`` with several outputs."""
        return self._as_targets(self._all_rows().Y)

    def __call__(self, X: Any) -> AR1Normal:
        """As in GPyTorch: the posterior, but the prior in training mode and under ``prior_mode``.

        Several outputs come as a batch.
        """
        if self.training and self.advisor.would_say("rows"):
            self.review_rows()
        if self.training or gpytorch.settings.prior_mode.on():
            return self.forward(X)
        queries = self._queries(self.preprocessor.read_query(X, self.dataset, self.advisor.note))
        return AR1Normal.of(self.outputs.moments(self._posteriors(), queries, range(self.num_outputs), False, False))

    def forward(self, X: Any) -> AR1Normal:
        """The prior at ``X``, in either mode. At one table of rows its covariance is an `AR1LinearOperator`."""
        self._refuse_fantasy()
        X, most_rows = self._read_rows(X).double(), self.options.max_exact_rows * len(self.fidelities)
        x, level = self.preprocessor.inputs(X), self.dataset.schema.column.levels(X)
        prior = prior_distribution(self.outputs, x, level, most_rows)
        # BoTorch's loo_cv conditions likelihood(forward(train_X)) by itself, and should find what the posterior would.
        if not self.training and gpytorch.settings.prior_mode.off() and torch.equal(X, self.dataset.X):
            prior.observed = partial(prior_distribution, self.outputs, x, level, most_rows, is_marginal=True)
        return prior

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        closure: Any = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        optimizer: Any = None,
        **kwargs: Any,
    ) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` runs: `fit_ar1`, unless it is given a loss or an optimiser of the user's."""
        fit_as_asked(mll, closure, closure_kwargs, optimizer, optimizer_kwargs or {}, kwargs)
        return mll.eval()

    def train(self, mode: bool = True) -> Self:
        torch.nn.Module.train(self, mode)
        # In training mode a transform would learn its statistics anew from whatever it is shown.
        for transform in self.preprocessor.transforms.values():
            transform.eval()
        return self

    def to(self, *args: Any, **kwargs: Any) -> Self:
        for place in (*args, kwargs.get("device")):
            if isinstance(place, str | torch.device):
                check_device(torch.device(place))
        return super().to(*args, **kwargs)

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Mapping[str, Any], strict: bool = True, keep_transforms: bool = True, assign: bool = False
    ) -> Any:
        """Load parameters from a model of the same form, on any rows."""
        self._refuse_fantasy()
        if not keep_transforms and self.preprocessor.transforms:
            self.advisor.note("keep_transforms=False has no effect: the parameters need the state's transforms.")
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        upgrade_field(state_dict, prefix)
        self.outputs.check_powers(state_dict, f"{prefix}outputs.", "The state")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _follow_loaded_state(self, _: object) -> None:
        is_transformed = self.preprocessor.input_transform is not None
        self.outputs.follow_loaded_state(self.preprocessor.inputs(self.dataset.X) if is_transformed else None)

    def _set_transformed_inputs(self) -> None:
        """``train_inputs`` stay raw in both modes."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move everything, data and caches included. A cast changes ``train_inputs`` alone: algebra stays float64."""

        def move(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        probe = self.dataset.X.new_zeros(1, dtype=self.dataset.dtype)
        check_device(fn(probe.to(torch.float32, copy=True)).device)
        place, result = (probe.device, probe.is_shared()), fn(probe)
        if result.dtype != self.dataset.dtype:
            self.dataset = replace(self.dataset, dtype=result.dtype)
        # BoTorch's analytic acquisition functions call to() in every evaluation.
        if (result.device, result.is_shared()) == place:
            return self
        self.dataset, self._fantasy = map_tensors(self.dataset, move), map_tensors(self._fantasy, move)
        if self._fantasy is not None:
            self._modules, self.preprocessor = copy.deepcopy((self._modules, self.preprocessor))
            self.likelihood.follow(self._training_noise)
        self._use_preprocessor(self.preprocessor)
        return super()._apply(move, recurse)

    def __getattr__(self, name: str) -> Any:
        if name == "variational_strategy":
            raise AttributeError(f"The model has no variational_strategy. {IN_PLACE_OF_ELBO}")
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in TRANSFORM_NAMES and value is not getattr(self, name, None):
            raise _transform_is_fixed(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in TRANSFORM_NAMES:
            raise _transform_is_fixed(name)
        super().__delattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.likelihood.has_model:
            self._modules = {**self._modules, "likelihood": AR1Likelihood(self._training_noise)}
        else:
            self.likelihood.follow(self._training_noise)

    # Helpers.

    def _use_preprocessor(self, preprocessor: Preprocessor) -> None:
        # BoTorch asks whether the transforms exist as attributes, so an absent one is unset rather than None.
        self.preprocessor = preprocessor
        self._modules.update(preprocessor.transforms)
        # Stand-ins are no submodules, so they are never trained and are in no state dict.
        self.__dict__.update({name: stand_in(name, self.dataset.X, self.dataset.Y) for name in preprocessor.set_aside})

    def _read_rows(self, X: Any) -> Tensor:
        return self.dataset.schema.read_query(X, self.dataset.X.device, self.advisor.note)

    def _queries(self, X: Tensor, is_training_data: bool = False) -> Queries:
        return self.preprocessor.queries(X, is_training_data, self.batch_shape, self.advisor.note)

    def _posteriors(self, is_answer: bool = True) -> Sequence[Any]:
        if is_answer:
            self._review_unfitted()
        return self.outputs.posteriors() if self._fantasy is None else self._fantasy.posteriors

    def _input_names(self) -> tuple[str, ...]:
        return self.preprocessor.input_map.names(self.dataset.schema)

    def _checked_observations(self, dataset: Dataset) -> Observations:
        data = self.preprocessor.observations(dataset)
        self.options.check_rows(data, dataset.schema)
        return data

    def _all_rows(self) -> Dataset:
        return reduce(Dataset.joined, self._fantasy.additions if self._fantasy else (), self.dataset)

    def _as_targets(self, Y: Tensor) -> Tensor:
        return (Y[..., 0] if self.num_outputs == 1 else Y.mT).to(self.dataset.dtype)

    def _training_noise(self) -> Tensor:
        rows, wanted = self._all_rows(), range(self.num_outputs)
        queries = self._queries(rows.X, is_training_data=True)
        noise = self.outputs.moments(self._posteriors(is_answer=False), queries, wanted, False, True).noise()
        noise = noise[..., None] if len(wanted) == 1 else noise.mT
        return self._as_targets(torch.where(rows.Yvar.isnan(), noise, rows.Yvar))

    def _review_new_rows(self) -> None:
        self.review_rows()
        self.advisor.review_dials(self.hierarchies, self.names)
        self.advisor.review_new_rows(self.hierarchies, self._input_names())

    def _review_unfitted(self) -> None:
        if self.advisor.would_say("unfitted") and self.outputs.is_unfitted():
            self.advisor.say(
                "unfitted",
                "The model has not been fitted, so it answers with the parameters' starting values. "
                "Call fit_ar1(model) first.",
            )

    def _refuse_fantasy(self) -> None:
        if self._fantasy is not None:
            raise ValueError("A fantasy model only predicts and fantasises. Use the model that it was made from.")

    def _refuse_batch(self, what: str) -> None:
        self._refuse_fantasy()
        self.dataset.require_one_table(what)


def _transform_is_fixed(name: str) -> ValueError:
    return ValueError(
        f"The model keeps its rows and parameters in the units of the {name} that it was built with, so that cannot "
        f"be changed. Pass {name}= to the constructor, and fit again. One that acts on queries alone, such as "
        "InputPerturbation, does not change the fit."
    )


DrawMatheronPaths.register(AR1MultiFidelityGP)(draw_matheron_paths)

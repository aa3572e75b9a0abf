"""The model that users build, and what they ask of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from gpytorch_ar1.bayesian import BayesianPosterior, StudentPredictive
from gpytorch_ar1.data.frames import Frame, as_frame
from gpytorch_ar1.data.layouts import LongForm, from_level_tables, from_one_frame
from gpytorch_ar1.data.training import Arguments, TrainingData
from gpytorch_ar1.errors import name_rows, rows_labelled
from gpytorch_ar1.estimates import Estimates, estimate_levels
from gpytorch_ar1.interface.advice import Advisor
from gpytorch_ar1.interface.botorch_model import AR1Base
from gpytorch_ar1.interface.crashes import review_crashes
from gpytorch_ar1.interface.fit import fit_as_asked
from gpytorch_ar1.interface.options import Options, level_column
from gpytorch_ar1.interface.paths import SamplePaths
from gpytorch_ar1.interface.saving import Saving
from gpytorch_ar1.interface.summary import summarize, transformed_units
from gpytorch_ar1.interface.transforms import Transforms, transformed_outputs, untransformed_outputs
from gpytorch_ar1.levels.spec import LevelSpec
from gpytorch_ar1.prediction import Prediction, predict_pointwise, predict_scale
from gpytorch_ar1.sensitivity import SobolIndices, sobol_indices
from gpytorch_ar1.uncertainty.calibration import Calibration
from gpytorch_ar1.uncertainty.emulator import Emulator
from gpytorch_ar1.uncertainty.propagation import Propagation
from gpytorch_ar1.validation import TABLES, CrossValidation, cross_validate, of_field


class AR1MultiFidelityGP(AR1Base, Saving):
    """The autoregressive multi-fidelity Gaussian process ``Z_t(x) = ρ_t(x) Z_{t-1}(x) + δ_t(x)``.

    It is exact on any design, nested or not, noisy or not (Kennedy and O'Hagan, 2000; Le Gratiet, 2013).

    Args:
        train_X: ``n x (d+1)``: the inputs in raw units and a level column, with rows in any order. Batch
            dimensions in front of all three tables give independent models, as in BoTorch.
        train_Y: ``n x m`` outputs, each modelled on its own. A row may lack some of them, as NaN or under a mask.
        train_Yvar: ``n x m`` known noise variances. They take the place of the levels' ``noise`` settings.
        fidelity_feature: The column of ``train_X`` that names the level, by index or by name.
        fidelities: That column's values from cheapest to target, such as mesh sizes ``[0.1, 0.05]``.
            By default its distinct values, ascending.
        levels: One `LevelSpec` for all levels, or one per level.
        input_transform: Not needed, as the model scales by itself. It never affects the level column.
        outcome_transform: Not needed either; a nonlinear one such as ``Log`` is applied.
        data_fidelities: ``[fidelity_feature]``, as ``SingleTaskMultiFidelityGP`` spells it.
        output_power: The power in which an output of one sign is modelled: 1, 0.5, 0 for the logarithm, or ``"auto"``
            (by evidence). Results stay in the output's own units.
        categorical: The columns of ``train_X`` that hold categories, by index or by name. A tensor has whole numbers
            there, and a frame any labels.
        components: For outputs that form a curve or a field: a number of principal components, or ``"auto"``. The
            components are modelled in place of the outputs, which are then correlated.
        max_exact_rows: A level with more rows than this and no inducing points is refused.
        warn: Whether the model gives advice, as `AR1Warning`.
        **botorch_options: ``iteration_fidelity`` names the level column too. The other keywords of
            ``SingleTaskMultiFidelityGP`` are refused with what to write in their place.

    Example:
        >>> model = fit_ar1(AR1MultiFidelityGP(train_X, train_Y))
        >>> lower, upper = model.predict(x).interval(0.95)
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        fidelity_feature: int | str = -1,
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
        **botorch_options: Any,
    ) -> None:
        advisor, column = Advisor(bool(warn)), level_column(fidelity_feature, data_fidelities, botorch_options)
        given = Arguments.read(train_X, train_Y, train_Yvar, column, fidelities, categorical, advisor.note)
        options = Options.read(levels, len(given.schema.column.values), output_power, components, max_exact_rows)
        X, Y, Yvar = given.X.double(), given.Y.double(), given.Yvar
        transforms = Transforms.read(input_transform, outcome_transform, X, Y)
        if "outcome_transform" in transforms.applied:
            with rows_labelled(given.labels):
                Y, Yvar = transformed_outputs(transforms.applied["outcome_transform"].train(), X, Y, Yvar)
        data = TrainingData.of(X, Y, Yvar)
        super().__init__(data, given.X.dtype, given.schema, options, transforms, advisor, given.labels)
        self.train()
        advisor.review_design(self.hierarchies[0], self.names.levels)

    def __repr__(self) -> str:
        return summarize(self)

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
        form = from_level_tables(
            Xs, Ys, *(options.pop(name, None) for name in ("train_Yvar", "fidelities", "categorical"))
        )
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
            level: The column that names each run's level, unless ``outputs`` is a dict.
            fidelities: Its values, cheapest first. Names such as ``["coarse", "fine"]`` match whatever their case or
                surrounding spaces; in a tensor they are 0, 1, …. Numbers may be left out, and then ascend.
            levels: As in the constructor, which also gets the ``options``. ``train_Yvar`` may name columns, as
                ``outputs`` does, and ``categorical`` those of the ``inputs`` that hold categories.
        """
        form = from_one_frame(
            frame, inputs, outputs, level, fidelities, options.pop("train_Yvar", None), options.pop("categorical", None)
        )
        return cls._of_long_form(form, levels, options)

    @classmethod
    def _of_long_form(cls, form: LongForm, levels: Any, options: dict[str, Any]) -> Self:
        iteration = {"iteration_fidelity": options.get("iteration_fidelity")}
        column = level_column(options.get("fidelity_feature", -1), options.get("data_fidelities"), iteration)
        if column not in (-1, form.num_inputs, *([form.X.names[-1]] if isinstance(form.X, Frame) else [])):
            raise ValueError(f"The level column comes last here, and is not {column!r}. Leave out that argument.")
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

    def predict(self, x: Any, level: int | str = -1, *, observation_noise: bool = False) -> Prediction:
        """The mean and standard deviation at each point, in bounded memory however many there are.

        Args:
            x: ``n x d``, without the level column; or a frame, series or dict with the inputs' names.
            level: The level's index or name. By default the target.
            observation_noise: Whether to predict a noisy run rather than the underlying function.
        """
        x, index, labels = self._read_inputs(x, level)
        X = self._column.insert(x.double(), index)
        queries = replace(self._queries(X, is_training_data=True), dtype=x.dtype)
        moments = self._moments(queries, range(self.num_outputs), observation_noise, is_pointwise=True)
        powers = [snapshot.power for snapshot in self._snapshots()] if self.field is None else [None] * self.num_outputs
        prediction = predict_pointwise(moments, powers)
        if "outcome_transform" in self._transforms():
            prediction = prediction.through(partial(untransformed_outputs, self.outcome_transform, X))
        return prediction.named(self.names.outputs, labels)

    def predict_scale(self, x: Any, level: int | str = -1) -> Prediction:
        """The slope of this level in the one below, with its uncertainty: ρ(x) under a linear link.

        Arguments as in `predict`. Under an outcome transform it is the slope between the transformed outputs.
        """
        self._refuse_batch("predict_scale")
        self._refuse_field("predict_scale", "Each component has its own ρ: see estimates().")
        x, index, labels = self._read_inputs(x, level)
        if not index:
            raise ValueError("The cheapest level has no level below it, and so no ρ. Ask for a higher one.")
        inputs = self._inputs(self._column.insert(x.double(), index), is_training_data=True)
        return predict_scale(self._snapshots(), inputs, index, x.dtype).named(self.names.outputs, labels)

    def estimates(self) -> Estimates:
        """One `LevelEstimate` per level, in the data's units; with several outputs, output after output.

        With ``components``, the records are those of the components.
        """
        self._refuse_batch("estimates")
        self._review_unfitted()
        outputs = self.names.outputs if self.field is None else self.field.names
        names = replace(self.names, inputs=self._input_map.names(self._schema), outputs=outputs)
        parts = (estimate_levels(hierarchy, names, output) for output, hierarchy in enumerate(self.hierarchies))
        estimates = Estimates(estimate for part in parts for estimate in part)
        units = [transformed_units(self, name) for name in self._transforms()]
        estimates.notes = (
            *(["The model is not fitted: these are starting values."] if self._is_unfitted() else []),
            *(f"The figures are {own}." for own in units),
        )
        estimates.units = ", and ".join(units)
        return estimates

    def bayesian_posterior(self, X: Any) -> BayesianPosterior:
        """The predictive law at ``batch_shape x q x (d+1)`` points, with coefficients, ρ and variances integrated out.

        Given the length-scales it is exact on nested, noise-free designs, and an approximation on others.
        """
        self._refuse_batch("bayesian_posterior")
        self._refuse_field("bayesian_posterior", "Use posterior or predict.")
        self._review_unfitted()
        if "outcome_transform" in self._transforms():
            raise ValueError("bayesian_posterior does not undo an outcome transform. Transform train_Y yourself.")
        X = self._read_query(X)
        x, position = self._query(X)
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
        review_crashes(self)
        result = cross_validate(self.hierarchies, self._modelled(self._data), folds, all_levels, seed)
        if self.field is None:
            for residuals in result.standardized_residuals.T:
                self.advisor.review_residuals(residuals[~residuals.isnan()])
            self.advisor.review_scores(dict(zip(self.names.outputs, result.q2.reshape(-1).tolist(), strict=True)))
        else:
            result = of_field(result, self.field, self._data)
            self.advisor.review_scores({"most outputs": float(result.q2.nanmedian())})
        result = replace(result, **{name: getattr(result, name).to(self._dtype) for name in TABLES})
        units = transformed_units(self, "outcome_transform")
        return replace(result, _outputs=self.names.outputs, _labels=self._labels, _units=units)

    def sample_paths(self, count: int, seed: int = 0) -> SamplePaths:
        """``count`` draws of the posterior, as differentiable functions of ``X`` at any level.

        Example:
            >>> values = model.sample_paths(64)(X)  # 64 x q x m
        """
        return SamplePaths(self, count, seed)

    def sobol(self, bounds: Any = None, *, num_paths: int = 200, num_points: int = 2048, seed: int = 0) -> SobolIndices:
        """The first-order and total Sobol' indices of the target, for independent inputs.

        Args:
            bounds: ``2 x d``, the lower and upper bounds without the level column. Or a dict by input, or a list
                with an entry for each: ``(low, high)``, a SciPy distribution, a number that fixes the input, or a
                list of categories. By default an input is uniform over its range, or its categories, in the data.
            num_paths: The sample paths on which the indices are estimated.
            num_points: The most points of integration, rounded up to a power of two. Each costs ``d + 2`` values per
                path. As few as an eighth are used, if more would hardly narrow the intervals.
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

    def _read_inputs(self, x: Any, level: int | str) -> tuple[Tensor, int, Any]:
        """Checked points without a level column, their level's index, and the points' labels if they have any."""
        schema, frame = self._schema, as_frame(x, self.names.inputs)
        index = schema.level_index(level, self.advisor.note)
        points = schema.read_inputs(x if frame is None else frame, self._data.X.device, self.advisor.note)
        if frame is not None and len(others := schema.other_levels(frame, index)):
            self.advisor.note(
                f"All rows are predicted at level {self.names.levels[index]}, although the frame's level column names "
                f"another in {name_rows(others)}. Choose the level with level=, or let posterior(frame) follow the "
                "column.",
            )
        return points, index, frame.labels if frame is not None and frame.has_index else None

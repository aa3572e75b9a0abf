"""A level's model space: the candidate models that its settings leave open, with their terms and hyperparameters."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_ar1.data.box import Box
from gpytorch_ar1.kernels.discretization import dial_names, discretization_hyperparameters
from gpytorch_ar1.kernels.hyperparameters import Hyperparameter
from gpytorch_ar1.kernels.link import LINK_LENGTHSCALE
from gpytorch_ar1.kernels.stationary import KERNEL_NAMES, LENGTHSCALE, RADIAL_KERNELS, stationary_hyperparameters
from gpytorch_ar1.kernels.terms import OWN, POLYNOMIALS, TERMS, Correlation, KernelTerm
from gpytorch_ar1.levels.bases import Basis
from gpytorch_ar1.levels.noise import NOISE, NOISE_SLOPES, noise_hyperparameters
from gpytorch_ar1.levels.spec import LevelSpec
from gpytorch_ar1.levels.structures import LINEAR, NONLINEAR, STRUCTURES, Structure

_MOST_AVERAGED = 8


@dataclass(frozen=True)
class CandidateModel:
    """A structure with one stationary kernel, and with or without noise."""

    structure: Structure
    kernel: str
    is_noisy: bool

    @property
    def code(self) -> int:
        """A number whose decimal digits name the structure, the kernel and the noise."""
        return 100 * STRUCTURES.index(self.structure) + 10 * KERNEL_NAMES.index(self.kernel) + self.is_noisy

    @classmethod
    def decoded(cls, code: int) -> "CandidateModel":
        return cls(STRUCTURES[code // 100], KERNEL_NAMES[code // 10 % 10], bool(code % 10))

    def with_noise(self, is_noisy: bool) -> "CandidateModel":
        return replace(self, is_noisy=is_noisy)


class ModelSpace:
    """The models that one level may be. They depend on the settings and on the inputs' kinds, but never on the rows.

    Args:
        specs: The settings of all levels, with any ``inputs`` as indices and any ``order`` by the dial's place.
        index: This level's.
        x: A few raw inputs, at which a user's basis functions show how many columns they have.
        categorical: The places of the categorical inputs.
        num_dials: How many of the last columns of ``x`` are continuous fidelities.

    Attributes:
        plain: The candidates of the first structure alone. The first of them is that of an unfitted level.
        rivals: The candidates that a fit compares, where the objective and the rows allow a choice of structure.
        candidates: Both, grouped by kernel.
        terms: All that the level may have, in the order of `TERMS`. The candidates use the ``searched_terms``.
        hyperparameters: Those of the correlations, then the terms' variances, then the noise.
        given: The names of those that the settings fix.
        most_averaged: The most candidates that the level averages.
        num_free: The estimated coefficients: the trend's ``num_trend``, and the scale's ``num_scale`` unless ρ is
            fixed.
    """

    def __init__(
        self, specs: Sequence[LevelSpec], index: int, x: Tensor, categorical: tuple[int, ...], num_dials: int
    ) -> None:
        self.index, self.width, self.categorical, self.num_dials = (
            index,
            x.shape[-1] - num_dials,
            categorical,
            num_dials,
        )
        self.spec = spec = specs[index]
        box = Box.around(x)
        self.num_trend, self.num_scale = (basis(box.to_unit(x)).shape[-1] for basis in self.bases(box, None))
        self.scale_is_fixed = index > 0 and isinstance(spec.scale, float)
        self.num_free = self.num_trend + (0 if self.scale_is_fixed else self.num_scale)
        self._check()
        lacking = {
            "sources": index < 2,
            "shift": num_dials > 0 or not _has_gradient(specs[0]),
            **dict.fromkeys(POLYNOMIALS, spec.trend != "auto"),
        }
        shared = {OWN.name, "categories"} if categorical and spec.trend == "auto" else {OWN.name}
        self._names = {
            structure: shared.union(name for name in structure.terms if not lacking.get(name))
            for structure in self._structures()
            if not lacking.get(structure.requires)
        }
        first, *others = searched = [structure for structure in self._names if structure.is_searched]
        self.terms, self.searched_terms = self._terms_of(self._names), self._terms_of(searched)
        kernel = spec.kernel if spec.kernel in KERNEL_NAMES else "matern52"
        self.plain = self.rivals = _grouped(_candidates(first, [kernel, "rbf"] if spec.kernel == "auto" else [kernel]))
        if others:
            kernels = {structure: [structure.matern if index else kernel, "rbf"] for structure in searched}
            self.rivals = _grouped(candidate for pair in kernels.items() for candidate in _candidates(*pair))
        self.candidates = _grouped(self.plain + self.rivals)
        self.most_averaged = _MOST_AVERAGED if spec.is_automatic and spec.inducing_points is None else 1
        # A search takes these in only once the rows have shown that the noise varies.
        may_vary = spec.noise == "varying" or (spec.noise == "auto" and spec.is_automatic)
        self.noise_slopes = (Hyperparameter(NOISE_SLOPES, self.width, (-15.0, 15.0)),) if may_vary else ()
        self.hyperparameters = (*self._hyperparameters_of(self.terms), *self.noise_slopes)
        self.searched_hyperparameters = self._hyperparameters_of(self.searched_terms)
        is_given = {
            LENGTHSCALE: spec.lengthscale is not None or isinstance(spec.kernel, Kernel),
            OWN.parameter: spec.variance is not None,
            NOISE: not spec.estimates_noise,
        }
        self.given = {name for name, flag in is_given.items() if flag} | {
            dial_names(dial)[0] for dial in spec.order or ()
        }

    def has(self, structure: Structure, term: KernelTerm) -> bool:
        return term.name in self._names[structure]

    def places(self, models: Sequence[CandidateModel]) -> list[int]:
        """Those of some models among the ``candidates``."""
        places = {model: place for place, model in enumerate(self.candidates)}
        return [places[model] for model in models]

    def bases(self, box: Box, keeps: Tensor | None) -> tuple[Basis, Basis]:
        """Those of the trend and of the scale. ``keeps`` is 0 for the inputs that they leave out."""
        scale = self.spec.scale if self.index else "zero"
        scale = scale if isinstance(scale, str) or callable(scale) else "constant"
        box = box.leading(self.width)
        return Basis(self.spec.trend, box, keeps), Basis(scale, box, keeps)

    def __deepcopy__(self, memo: object) -> "ModelSpace":
        return self

    def _terms_of(self, structures: Collection[Structure]) -> tuple[KernelTerm, ...]:
        return tuple(term for term in TERMS if any(self.has(structure, term) for structure in structures))

    def _hyperparameters_of(self, terms: Sequence[KernelTerm]) -> tuple[Hyperparameter, ...]:
        return (
            *stationary_hyperparameters(self.width, self.spec.warps_inputs),
            *([LINK_LENGTHSCALE] if any(Correlation.LINK in term.correlations for term in terms) else []),
            *discretization_hyperparameters(self.width, self.num_dials),
            *noise_hyperparameters(self.num_dials if self.spec.estimates_noise else 0),
            *(Hyperparameter(term.parameter) for term in terms),
            Hyperparameter(NOISE),
        )

    def _structures(self) -> list[Structure]:
        if self.spec.link == "nonlinear" and self.index:
            return [NONLINEAR]
        if not self.spec.is_automatic:
            return [LINEAR]
        return [s for s in STRUCTURES if s is not NONLINEAR and (self.index or not s.is_link)]

    def _check(self) -> None:
        spec, level, width = self.spec, f"Level {self.index}", self.width
        if spec.lengthscale is not None and len(spec.lengthscale) not in (1, width):
            raise ValueError(
                f"{level} has {len(spec.lengthscale)} length-scales for {width} inputs. "
                "Pass one, or one per input, leaving out the level column."
            )
        if isinstance(spec.inducing_points, list) and len(spec.inducing_points[0]) != width:
            raise ValueError(f"{level}'s inducing_points must have {width} columns: leave out the level column.")
        if spec.inputs is not None and not all(isinstance(at, int) and -width <= at < width for at in spec.inputs):
            raise ValueError(
                f"{level} has inputs={spec.inputs}. Pass indices below {width}, leaving out the level column."
            )
        if self.categorical and spec.kernel not in ("auto", *RADIAL_KERNELS):
            raise ValueError(
                f"{level}'s kernel cannot take categorical inputs. Use 'auto' or one of {RADIAL_KERNELS}, "
                "or encode the categories as numbers yourself."
            )
        if spec.prior is not None and spec.prior.mean is not None and len(spec.prior.mean) != self.num_free:
            raise ValueError(
                f"{level}'s prior covers {len(spec.prior.mean)} coefficients, but the level has "
                f"{self.num_free - self.num_trend} for its scale and {self.num_trend} for its trend. "
                "Give one value for each, in that order."
            )


def _candidates(structure: Structure, kernels: Sequence[str]) -> list[CandidateModel]:
    return [CandidateModel(structure, kernel, is_noisy) for kernel in kernels for is_noisy in (False, True)]


def _grouped(candidates: Iterable[CandidateModel]) -> list[CandidateModel]:
    """Each once, and those of one kernel together, so that each kernel is evaluated once."""
    return sorted(dict.fromkeys(candidates), key=lambda candidate: KERNEL_NAMES.index(candidate.kernel))


def _has_gradient(spec: LevelSpec) -> bool:
    """Whether the kernel's own gradient is all of the mean's, and known in closed form."""
    return spec.kernel in ("auto", *RADIAL_KERNELS) and spec.trend in ("auto", "constant", "zero")

"""The structures among which a level's evidence decides."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gpytorch_ar1.kernels.terms import POLYNOMIALS


@dataclass(frozen=True, eq=False)
class Structure:
    """A hypothesis about how a level follows from those below, as a set of kernel terms with their priors.

    Attributes:
        name: Its key in ``estimates().link``.
        words: What it says of the level, in the printed estimates.
        terms: Its terms beside δ's own and the categories' effects.
        requires: The term without which it has nothing to say.
        is_link: Whether it needs a level below.
        is_searched: False for one that only a saved model of an earlier release can have.
        rho: The value near which a prior holds ρ; None for a flat prior.
        is_alike: Whether the length-scales are near those of the cheapest level.
        matern: The Matérn kernel that it tries above the cheapest level, beside the squared exponential.
            A difference between levels is rougher than a level, above all in real tables.
        offsets: What it adds to the prior means of its terms' log variances.
        head_start: How far above those means the search starts them.
        looseness: What multiplies the deviations of those priors.
        deviations: Of each log length-scale, and of the part that they share.
    """

    name: str
    words: str
    terms: tuple[str, ...]
    requires: str = "own"
    is_link: bool = True
    is_searched: bool = True
    rho: float | None = None
    is_alike: bool = False
    matern: str = "matern32"
    offsets: Mapping[str, float] = field(default_factory=dict)
    head_start: float = 0.0
    looseness: float = 1.0
    deviations: tuple[float, float] = (1.2, 1.5)

    def __reduce__(self) -> tuple[object, tuple[str]]:
        # Structures are known by their identity, so a copy looks its structure up again.
        return structure_named, (self.name,)


LINEAR = Structure("linear", "a scaled copy of the level below, plus a smooth difference", POLYNOMIALS, is_link=False)
NONLINEAR = Structure("nonlinear", "a curved function of the level below", ("curve", "composed"), offsets={"own": -2.0})
# A saved level names its structures by their places here, so new ones go last.
STRUCTURES = (
    LINEAR,
    NONLINEAR,
    Structure(
        "alike",
        "the level below with a small difference of the same shape",
        (),
        rho=1.0,
        is_alike=True,
        deviations=(0.35, 0.5),
    ),
    Structure("sources", "a blend of several lower levels", (*POLYNOMIALS, "sources"), "sources"),
    Structure("relative", "off by a share of its value", (*POLYNOMIALS, "relative"), is_searched=False),
    Structure("shift", "the level below at slightly other inputs", (*POLYNOMIALS, "shift"), "shift"),
    Structure(
        "composed",
        "a curved function of the level below that changes over the inputs",
        ("composed",),
        offsets={"own": -2.0},
        looseness=1.7,
        matern="matern52",
    ),
    Structure(
        "all",
        "a curved and shifted function of the levels below",
        (*POLYNOMIALS, "curve", "composed", "slope", "shift", "sources"),
        offsets={"own": -2.0},
    ),
    Structure(
        "smooth", "a scaled copy of the level below, plus a difference with no trend", (), is_link=False, looseness=1.7
    ),
    Structure("apart", "unrelated to the level below", POLYNOMIALS, rho=0.0, matern="matern52", looseness=1.7),
    Structure(
        "plane",
        "a scaled copy of the level below, plus a plane",
        ("linear",),
        offsets={"own": -10.0, "linear": 1.0},
        head_start=4.0,
    ),
    Structure("curve", "a function of the level below", ("curve", "linear"), offsets={"own": -4.0}),
)


def structure_named(name: str) -> Structure:
    return next(structure for structure in STRUCTURES if structure.name == name)

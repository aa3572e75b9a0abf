"""The finite-element problem of the demo and the studies: where to put a metal patch on a hot board.

Two chips heat a unit-square board, which is cooled through its left edge and, weakly, through its faces. A patch
of metal spreads the heat. The output is the chips' mean temperature rise.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri, condense, solve
from skfem.helpers import dot, grad

INPUTS = ["patch x", "patch y", "elongation", "angle"]
BOUNDS = [[0.2, 0.3, 1.0, -0.7], [0.6, 0.7, 2.5, 0.7]]
# Cells along each side, per level.
MESHES = [8, 24, 128]


@cache
def discretise(cells: int) -> tuple[Basis, np.ndarray, np.ndarray]:
    """The finite-element basis, the chips' load, and the nodes of the cooled edge."""
    ticks = np.linspace(0, 1, cells + 1)
    basis = Basis(MeshTri.init_tensor(ticks, ticks), ElementTriP1(), intorder=4)

    @LinearForm
    def chips(v: Any, w: Any) -> Any:
        x, y = w.x
        return v * sum(
            power * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.008) for a, b, power in [(0.75, 0.7, 1), (0.6, 0.25, 0.6)]
        )

    return basis, chips.assemble(basis), basis.get_dofs(lambda x: x[0] == 0).all()


def temperature(parameters: Sequence[float], level: int, *properties: float, **named: float) -> float:
    """`temperature_on` the mesh of the given level."""
    return temperature_on(MESHES[level], parameters, *properties, **named)


def temperature_on(
    cells: int, parameters: Sequence[float], conductance: float = 30.0, vias: float = 0, cooling: float = 0.5
) -> float:
    """Solve ``-div(k grad T) + h T = q`` on a mesh with so many cells along each side.

    The patch's ``conductance`` is in units of the board's. Its ``vias`` lead heat from it to a cold plate below.
    ``cooling`` is ``h``, the heat that the board's faces lose.
    """
    centre_x, centre_y, elongation, angle = map(float, parameters)
    basis, load, cooled = discretise(cells)

    x, y = np.asarray(basis.global_coordinates()) - np.array([centre_x, centre_y])[:, None, None]
    along, across = np.cos(angle) * x + np.sin(angle) * y, np.cos(angle) * y - np.sin(angle) * x
    patch = np.exp(-((along / elongation) ** 2 + (across * elongation) ** 2) / 0.02)

    @BilinearForm
    def conduction(u: Any, v: Any, _: Any) -> Any:
        return (1 + conductance * patch) * dot(grad(u), grad(v)) + (cooling + 4 * vias * patch) * u * v

    rise = solve(*condense(conduction.assemble(basis), load, D=cooled))
    return float(2000 * load @ rise / load.sum())

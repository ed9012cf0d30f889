"""Stiffness and permeability as functions of direction, singular ones too."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull

from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.derived import stiffness_floor
from diffbiot.homogenize.voigt import to_voigt
from diffbiot.plot.body import Body, shaded, unit

Directions = Float[np.ndarray, "direction 3"]

_MANDEL = np.sqrt([1, 1, 1, 2, 2, 2])
_ROUNDING = 1e-10


def young_modulus(biot: Biot, directions: Directions) -> Float[np.ndarray, " direction"]:
    """1 / (nn:A⁻¹:nn), which is zero where a pull along n meets no resistance."""
    moduli, modes = _stiff_modes(biot)
    stresses = directions[:, [0, 1, 2, 1, 0, 0]] * directions[:, [0, 1, 2, 2, 2, 1]] * _MANDEL
    shares = (stresses @ modes) ** 2
    borne = shares.sum(axis=1) > 1 - _ROUNDING
    return borne / np.where(borne, shares @ (1 / moduli), 1)


def permeability(biot: Biot, directions: Directions) -> Float[np.ndarray, " direction"]:
    """n·K·n, the flux along a unit pressure gradient."""
    tensor = np.zeros((3, 3)) if biot.permeability is None else np.asarray(biot.permeability)
    return np.einsum("ni,ij,nj->n", directions, tensor, directions).clip(min=0)


def _stiff_modes(biot: Biot) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of A, without those that are only rounding error."""
    matrix = to_voigt(np.asarray(biot.stiffness)) * np.outer(_MANDEL, _MANDEL)
    moduli, modes = np.linalg.eigh(matrix)
    stiff = moduli > stiffness_floor(moduli[-1], np.asarray(biot.coupling), float(biot.storage))
    return moduli[stiff], modes[:, stiff]


def _why_no_stiffness(biot: Biot) -> str:
    rank = len(_stiff_modes(biot)[0])
    if rank == 0:
        return "zero: the solid is in loose pieces"
    return "" if rank == 6 else "the stiffness is singular:\nzero in almost every direction"


def _why_no_flow(biot: Biot) -> str:
    if biot.permeability is None:
        return "not computed:\nthe mesh has no fluid elements"
    return "" if np.trace(biot.permeability) > 0 else "zero: no pore crosses the cell"


class Quantity(NamedTuple):
    title: str
    along: Callable[[Biot, Directions], np.ndarray]
    why_no_surface: Callable[[Biot], str]

    def surface(self, biot: Biot) -> tuple[Body, Float[np.ndarray, " vertex"]]:
        """Its distance from the centre is the quantity over its greatest; and the quantity."""
        directions, triangles = _sphere()
        radii = self.along(biot, directions)
        points = directions * (radii / radii.max())[:, None]
        body = shaded(points, triangles, np.zeros(len(triangles), dtype=bool))
        return body, radii[body.sources]


QUANTITIES = (
    Quantity("Drained Young's modulus", young_modulus, _why_no_stiffness),
    Quantity("Permeability", permeability, _why_no_flow),
)


@cache
def _sphere() -> tuple[Directions, np.ndarray]:
    """Directions that include a cube's axes and diagonals, where extremes often lie."""
    grid = np.indices((49,) * 3).reshape(3, -1).T - 24
    directions = unit(np.tan(np.pi / 96 * grid[np.abs(grid).max(axis=1) == 24]))
    triangles = ConvexHull(directions).simplices
    inward = np.linalg.det(directions[triangles]) < 0
    return directions, np.where(inward[:, None], triangles[:, ::-1], triangles)

"""Cells whose wall is the zero set of a periodic function."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from diffbiot.cells import checks
from diffbiot.cells.assemble import cell_from_nodes
from diffbiot.cells.background import periodic_grid
from diffbiot.cells.bisection import refine_near_details
from diffbiot.cells.curve import Nodes, curve
from diffbiot.cells.cut import fit
from diffbiot.cells.draft import EDGES, FACES, Points, Surface, linearize
from diffbiot.errors import InputError
from diffbiot.fem.elements import TETRA, TETRA10
from diffbiot.geometry.caveats import warn
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.quality import element_volumes

_DEEPEST = 0.04
"""How far an element may reach across the wall, as a part of its longest edge."""
_VOLUME_ERROR = 0.003

LevelSet = Callable[[np.ndarray, np.ndarray, np.ndarray], ArrayLike]


def level_set(
    function: LevelSet | Sequence[LevelSet], *, resolution: int = 3, size: float = 1.0
) -> Cell:
    """A cube that is fluid where `function(x, y, z)` is negative, and solid elsewhere.

    Args:
        function: Smooth near its zeros, and equal on opposite faces that they reach. It gets NumPy
            arrays of coordinates from 0 to 1, whatever the size. With several functions the fluid
            is where any is negative, and the mesh follows the sharp edges between them.
        resolution: From 1, the coarsest, to 16. The grid has `2 * resolution + 2` boxes a side.
        size: The length of the cube's edge, in any unit.
    """
    functions = list(function) if isinstance(function, Sequence) else [function]
    if not functions or not all(map(callable, functions)):
        raise InputError(f"level_set needs a function of x, y and z, or several, not {function!r}.")
    resolution, size = checks.resolution(resolution), checks.positive("size", size)
    for each in functions:
        _check_periodic(each)
    walls = [lambda points, each=each: _evaluate(each, points % 1) for each in functions]
    draft = fit(refine_near_details(periodic_grid(2 * resolution + 2), walls), walls)
    nodes = curve(draft)
    check_resolved(nodes, draft.inside, walls)
    return cell_from_nodes(nodes, draft.inside, size)


def even_samples(count: int) -> Points:
    """Points spread evenly over the unit cube, and in line with no grid."""
    return (0.5 + np.outer(np.arange(count), 1.22074408460576 ** -np.arange(1, 4))) % 1


def check_resolved(
    nodes: Nodes, is_fluid: Bool[np.ndarray, " element"], walls: Sequence[Surface]
) -> None:
    """Object if the mesh lacks a phase, or has points that are well inside the wrong one."""
    if is_fluid.all() or not is_fluid.any():
        raise InputError(
            f"The mesh has no {'solid' if is_fluid.all() else 'fluid'}. The function must be "
            "negative in the fluid and positive in the solid; if it is, raise the resolution."
        )
    wanted = np.mean(np.min([wall(even_samples(2**16)) for wall in walls], axis=0) < 0)
    sizes = element_volumes(nodes.reshape(-1, 3), np.arange(10 * len(nodes)).reshape(-1, 10))
    porosity = sizes[is_fluid].sum() / sizes.sum()
    depth, point = _deepest_trespass(nodes, is_fluid, walls)
    if depth > _DEEPEST:
        fault = "misses a detail of the wall near ({:.2f}, {:.2f}, {:.2f})".format(*point % 1)
    elif abs(porosity - wanted) > _VOLUME_ERROR:
        fault = f"has a porosity of {porosity:.3f} where the function gives {wanted:.3f}"
    else:
        return
    warn(
        f"The mesh {fault}, so the coefficients may be well off. Raise the resolution until they "
        "settle."
    )


def _deepest_trespass(
    nodes: Nodes, is_fluid: Bool[np.ndarray, " element"], walls: Sequence[Surface]
) -> tuple[float, np.ndarray]:
    """The middle of an edge or face that is farthest inside the other phase, and how far."""
    probes = TETRA10.values(np.vstack([TETRA10.nodes[4:], TETRA.corners[FACES].mean(axis=1)]))
    points = (probes @ nodes).reshape(-1, 3)
    values = np.min([wall(points) for wall in walls], axis=0)
    wrong = np.flatnonzero((values < 0) != np.repeat(is_fluid, len(probes)))
    if not len(wrong):
        return 0.0, points[0]
    on = np.ones((len(wrong), len(walls)), dtype=bool)
    distances = np.abs(linearize(points[wrong], on, tuple(walls))[0].min(axis=1))
    ends = nodes[wrong // len(probes)][:, EDGES]
    depths = distances / np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1).max(axis=1)
    return depths.max(), points[wrong[depths.argmax()]]


def _evaluate(function: LevelSet, points: Points) -> np.ndarray:
    values = np.asarray(function(*points.T.copy()))
    if values.dtype.kind not in "iuf" or values.shape not in ((), (len(points),)):
        raise InputError(
            "The function must return one real number for each point, negative in the fluid, not "
            f"{values.dtype} of shape {values.shape}. For true and false, use cells.voxels."
        )
    values = np.broadcast_to(values.astype(float), len(points))
    if not np.isfinite(values).all():
        place = ", ".join(f"{x:.3g}" for x in points[np.isfinite(values).argmin()])
        raise InputError(f"The function must be finite all over the cell, and is not at ({place}).")
    return values


def _check_periodic(function: LevelSet) -> None:
    samples = even_samples(2000)
    try:
        scale = np.abs(_evaluate(function, samples)).mean()
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            "The function must take three arrays, x, y and z, as numpy.sin does one. In place of "
            f"max and if, use numpy.maximum and numpy.where. It raised: {error}"
        ) from error
    for axis, name in enumerate("xyz"):
        low, high = (
            _evaluate(function, np.where(np.arange(3) == axis, end, samples)) for end in (0, 1)
        )
        is_clear = abs(np.sign([low, high]).mean()) == 1  # The wall stays off these two faces.
        if not is_clear and np.abs(high - low).max() > 1e-5 * scale:
            raise InputError(
                f"The function is not periodic in {name}: from {name} = 0 to {name} = 1 it changes "
                f"by up to {np.abs(high - low).max():.3g}. Its period must be 1, whatever the size."
            )

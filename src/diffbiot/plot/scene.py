"""What a view of a cell holds, whichever way it is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.cm import ScalarMappable
from numpy.typing import ArrayLike

from diffbiot.errors import InputError
from diffbiot.geometry.cell import Cell
from diffbiot.plot.camera import VIEW
from diffbiot.plot.colours import colour_scale
from diffbiot.plot.parts import ONE_TILE, Part, hides_its_walls, outline, part

_SHOWN = {"pores": ("pores",), "solid": ("solid",), "both": ("solid", "pores")}


class Field(NamedTuple):
    """One number at each point or in each element, NaN where there is no finite one."""

    values: Float[np.ndarray, " entry"]
    per_element: bool

    def at_nodes(self, cell: Cell) -> Float[np.ndarray, "element node"]:
        if self.per_element:
            return np.broadcast_to(self.values[:, None], cell.elements.shape)
        return self.values[cell.elements]

    def on(self, own: Part) -> Float[np.ndarray, "triangle 3"]:
        if self.per_element:
            return np.repeat(self.values[own.elements, None], 3, axis=1)
        return own.surface.interpolate(self.values)[own.body.sources[own.body.triangles]]


@dataclass(frozen=True, eq=False)
class Scene:
    cell: Cell
    parts: list[Part]
    cut: bool
    """Whether the first part loses its nearest corner."""
    tiles: Sequence[int]
    view: tuple[float, float]
    net: Float[np.ndarray, "i j k 3"]
    field: Field | None
    scale: ScalarMappable | None
    label: str

    @property
    def extent(self) -> Float[np.ndarray, "point 3"]:
        """All that must be in view."""
        things = [outline(self.cell, self.tiles), self.net, *(p.body.points for p in self.parts)]
        return np.vstack([points.reshape(-1, 3) for points in things])

    @property
    def is_empty(self) -> bool:
        return not any(len(own.body.triangles) for own in self.parts)


def scene(
    cell: Cell,
    *,
    show: str = "pores",
    cut: bool | None = None,
    tiles: Sequence[int] = ONE_TILE,
    field: ArrayLike | None = None,
    label: str = "",
    control_points: ArrayLike | None = None,
    view: tuple[float, float] = VIEW,
) -> Scene:
    """From the options of `plot.cell`, which it checks."""
    if np.ndim(cell.points) != 2:
        raise InputError(
            "This is a batch of cells. Pick one, as in jax.tree.map(lambda x: x[0], cells)."
        )
    _array(cell.points, "The cell's points", "known outside jit and grad", (-1, 3))
    if not isinstance(show, str) or show not in _SHOWN:
        raise InputError(f'show must be "pores", "solid" or "both", not {show!r}.')
    view = checked_view(view)
    net = np.empty((0, 0, 0, 3))
    if control_points is not None:
        meaning = "of shape (i, j, k, 3), as from box.control_points(design)"
        net = _array(control_points, "control_points", meaning, (-1, -1, -1, 3))
    colours = None if field is None else _field(field, cell)
    parts = [part(cell, name, tiles) for name in _SHOWN[show]]
    scale = None
    if colours is not None:
        shown = np.any([own.mask for own in parts], axis=0)
        scale = colour_scale(colours.at_nodes(cell)[shown])
    if cut is None:
        cut = show == "both" or hides_its_walls(cell, parts[0].body, tiles)
        cut = cut or (colours is not None and _varies_only_inside(colours, cell, parts[0]))
    return Scene(cell, parts, cut, tiles, view, net, colours, scale, label)


def checked_view(view: ArrayLike) -> tuple[float, float]:
    azimuth, elevation = _array(view, "view", "an azimuth and an elevation", (2,))
    return azimuth, elevation


def _varies_only_inside(field: Field, cell: Cell, own: Part) -> bool:
    """As a velocity does, which is zero on every wall."""
    walls = field.on(own)[~own.body.is_cut[own.body.triangles[:, 0]]]
    if not walls.size:
        return False
    return bool(np.ptp(walls) < 1e-6 * np.ptp(field.at_nodes(cell)[own.mask]))


def _field(given: ArrayLike, cell: Cell) -> Field:
    values, points, elements = _numbers(given), len(cell.points), len(cell.elements)
    if values is None or values.shape[:1] not in ((points,), (elements,)) or not values.size:
        found = f"a {type(given).__name__}" if values is None else f"the shape {values.shape}"
        raise InputError(
            f"field must have a number or a vector at each of {points} points, or in each of "
            f'{elements} elements, not {found}. Try cell_fields(homogenize, cell)["velocity_x"].'
        )
    values = values.reshape(len(values), -1)
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    return Field(np.where(np.isfinite(values), values, np.nan), len(values) != points)


def _array(given: ArrayLike, name: str, meaning: str, shape: tuple[int, ...]) -> np.ndarray:
    values = _numbers(given)
    if (
        values is None
        or values.ndim != len(shape)
        or any(wanted not in (-1, n) for wanted, n in zip(shape, values.shape, strict=True))
        or not np.isfinite(values).all()
    ):
        raise InputError(f"{name} must be {meaning}, in finite numbers.")
    return values


def _numbers(given: ArrayLike) -> np.ndarray | None:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return None

"""The sizes of a cell's pores and walls, as differentiable functions of its shape."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffbiot import checks
from diffbiot.display import MISSING, Block, Displayed, Table, number
from diffbiot.errors import DiffbiotError, InputError, MeshError, warn
from diffbiot.fem.precision import require_double_precision
from diffbiot.geometry.balls import Voronoi
from diffbiot.geometry.cell import Cell, topology_of, wants_smooth
from diffbiot.geometry.elements import jacobian_ratios
from diffbiot.geometry.smooth_balls import SPOTS, smooth_pore, smooth_throat
from diffbiot.geometry.thickness import least_thickness, smooth_thickness
from diffbiot.geometry.voxel_sizes import VoxelSizes
from diffbiot.geometry.voxels import Voxels
from diffbiot.geometry.wall import PlacedWall, Slope, Wall, wall_of

TITLES = {
    "specific_surface": "Specific surface",
    "pore_size": "Pore size",
    "throat_size": "Throat size",
    "wall_thickness": "Wall thickness",
}
NAMES = tuple(TITLES)
_SMOOTH = {
    "pore_size": smooth_pore,
    "throat_size": smooth_throat,
    "wall_thickness": smooth_thickness,
}
_PERIODIC = 1e-6
_ORIGIN = np.array([0.0137, 0.0291, 0.0419])
"""Where the first point goes, so that no plane of symmetry lies on a face of the searches' box."""
_STEPS = (
    "The wall is a staircase, and the sizes are the staircase's. Beside the smooth shape that it "
    "stands for, the specific surface is up to 1.7 times too high and the wall thickness may be "
    "half, however small the voxels are. For that shape's sizes, use a mesh fitted to its wall, "
    "or measure the image itself: --method grid, or sizes(Voxels(...))."
)
_TOUCHES = (
    "The wall touches itself in an edge or a point, as where voxels meet diagonally, so the wall "
    "thickness is 0. Fill or open such places."
)
_RESOLVED = {False: 1.0, True: 4.0}
"""The least diameter that the exact and the smooth searches resolve, in their spots' spacing."""


class Sizes(Displayed):
    """What `sizes` returns. Each size is computed when it is read, and printing reads them all.

    Lengths are in the cell's units. Whether a size is None depends only on the mesh, and not on
    its shape.
    """

    def __init__(self, cell: Cell, smooth: bool) -> None:
        self._cell, self._smooth = cell, smooth
        self._known: dict[str, Any] = {}

    @property
    def specific_surface(self) -> Float[Array, ""]:
        """The wall's area over the cell's volume."""
        return self._size("specific_surface")

    @property
    def pore_size(self) -> Float[Array, ""] | None:
        """The diameter of the largest ball that fits in the pores. None without a wall."""
        return self._size("pore_size") if len(self._wall.nodes) else None

    @property
    def throat_size(self) -> Float[Array, ""] | None:
        """The diameter of the largest ball that can travel from cell to cell.

        It must do so in every direction in which the pores are open. None if there is none.
        """
        return self._size("throat_size") if self._wall.is_open else None

    @property
    def wall_thickness(self) -> Float[Array, ""] | None:
        """The least distance along the wall's normal, through the solid, to the next wall.

        None without a wall.
        """
        return self._size("wall_thickness") if len(self._wall.nodes) else None

    def to_dict(self) -> dict[str, float | None]:
        """All four sizes by name, as plain numbers."""
        checks.untraced("Sizes.to_dict", self._shape, "Read each size by its name instead.")
        values = {name: getattr(self, name) for name in NAMES}
        return {name: None if value is None else float(value) for name, value in values.items()}

    @property
    def _wall(self) -> Wall:
        return wall_of(topology_of(self._cell))

    @property
    def _shape(self) -> tuple[Array, Array]:
        return self._cell.points, self._cell.lattice

    def _size(self, name: str) -> Array:
        if name in ("specific_surface", "wall_thickness") and self._wall.has_steps:
            warn(_STEPS)
        if name == "wall_thickness" and self._wall.touches_itself:
            warn(_TOUCHES)
        if checks.is_traced(self._shape):
            return _traced(self._wall, name, self._smooth)(*self._shape)
        if name not in self._known:
            shape = map(np.asarray, self._shape)
            self._known[name] = _on_host(self._wall, name, self._smooth, *shape)
        return jax.device_put(self._known[name])

    def _brief(self) -> str:
        return f"Sizes({self._cell!r}, smooth={self._smooth})"

    def _blocks(self) -> list[Block]:
        if checks.is_traced(self._shape):
            return [repr(self)]
        note = ["These are the smooth forms, which an optimizer uses."] * self._smooth
        return [Table(table_rows(self.to_dict()), notes=1), *note]


class _ImageSizes(VoxelSizes, Sizes):  # pyright: ignore[reportIncompatibleVariableOverride]
    _smooth, _shape = False, ()  # pyright: ignore

    def _brief(self) -> str:
        return f"Sizes({self._image!r})"


def sizes(cell: Cell | Voxels, smooth: bool | None = None) -> Sizes:
    """The specific surface, pore size, throat size and wall thickness of a cell.

    They are those of the mesh's own wall, across periodic faces and on any lattice. `jit`, `grad`
    and `vmap` work. Only the specific surface has second derivatives.

    Args:
        cell: With or without fluid elements in its pores. For `Voxels`, the sizes are those of the
            smooth wall that the image samples, to about a voxel, and have no derivatives.
        smooth: An exact size has a kink where two walls or throats tie, as they do in a symmetric
            cell. Its smooth form has none, and is typically within 10 %. By default the sizes are
            exact, except while an optimizer searches.

    Returns:
        A record that computes each size when it is read, and prints as a table.

    Example:
        >>> sizes(cells.cross()).throat_size  # 0.2
        >>> sizes(cell, smooth=True).wall_thickness
    """
    require_double_precision()
    if isinstance(cell, Voxels):
        if checks.flag("smooth", smooth):
            raise InputError("An image's sizes have no smooth form. Leave smooth out.")
        return _ImageSizes(cell)
    if not isinstance(cell, Cell):
        raise InputError(f"sizes takes a Cell or Voxels, not {type(cell).__name__}.")
    if cell.points.ndim != 2 or cell.lattice.ndim != 2:
        raise InputError("sizes takes one cell. For a batch of cells, use jax.vmap.")
    return Sizes(cell, wants_smooth(cell) if smooth is None else checks.flag("smooth", smooth))


def measurable_sizes(cell: Cell | Voxels) -> dict[str, float | None]:
    """The exact sizes by name. One that cannot be measured is None, with a warning."""
    measured, found = sizes(cell, smooth=False), dict.fromkeys(NAMES)
    for name in NAMES:
        try:
            value = getattr(measured, name)
        except DiffbiotError as error:
            warn(f"There is no {name}. {error}")
        else:
            found[name] = None if value is None else float(value)
    return found


def table_rows(values: dict[str, float | None]) -> list[list[str]]:
    """The title, value and remark of each size in a `Sizes.to_dict`."""
    why = "there is no wall" if values["pore_size"] is None else "the pores are closed"
    return [
        [title, MISSING, why] if values[name] is None else [title, number(values[name]), ""]
        for name, title in TITLES.items()
    ]


def _on_host(wall: Wall, name: str, smooth: bool, points: np.ndarray, lattice: np.ndarray) -> Any:
    """A size of a cell that is not traced. NumPy does it all, so nothing is compiled."""
    if name == "specific_surface":
        _shape_of(wall, True, points, lattice)
        return _specific_surface(wall, points, lattice)
    return _shape_of(wall, smooth, points, lattice).length(name).value


@lru_cache(maxsize=16)
def _traced(wall: Wall, name: str, smooth: bool) -> Callable[[Array, Array], Array]:
    """A size as a JAX function of the points and the lattice."""
    if name == "specific_surface":
        return jax.jit(partial(_specific_surface, wall))

    def search(points: np.ndarray, lattice: np.ndarray) -> Slope:
        return _shape_of(wall, smooth, points, lattice).length(name)

    # A callback's thread need not share the setting for double precision, so it passes raw bits.
    def on_bits(*shape: np.ndarray) -> list[np.ndarray]:
        found = search(*(np.array(bits).view(float)[..., 0] for bits in shape))
        return [np.array(part, dtype=float, order="C")[..., None].view(np.uint32) for part in found]

    @jax.custom_jvp
    def with_slope(*shape: Array) -> Slope:
        if not checks.is_traced(shape):
            return Slope(*map(jnp.asarray, search(*map(np.asarray, shape))))
        bits = [lax.bitcast_convert_type(part, np.uint32) for part in shape]
        like = [jax.ShapeDtypeStruct((2,), np.uint32), *bits]
        found = jax.pure_callback(on_bits, like, *bits, vmap_method="sequential")
        return Slope(*(lax.bitcast_convert_type(part, np.float64) for part in found))

    @with_slope.defjvp
    def _(*_: Any) -> Any:
        raise InputError(f"{name} has first derivatives only. Use differences of its gradient.")

    @jax.custom_jvp
    def size(points: Array, lattice: Array) -> Array:
        return with_slope(points, lattice).value

    @size.defjvp
    def _(shape: tuple[Array, Array], motion: tuple[Array, Array]) -> tuple[Array, Array]:
        slope = with_slope(*shape)
        return slope.value, jnp.vdot(slope.points, motion[0]) + jnp.vdot(slope.lattice, motion[1])

    return size


def _specific_surface(wall: Wall, points: Any, lattice: Any) -> Any:
    xp = points.__array_namespace__()
    volume = xp.abs(lattice[0] @ xp.cross(lattice[1], lattice[2]))
    return wall.areas(points[wall.nodes]).sum() / volume


def _shape_of(wall: Wall, smooth: bool, points: np.ndarray, lattice: np.ndarray) -> "_Shape":
    return _recent_shape(wall, smooth, *(np.asarray(a, float).tobytes() for a in (points, lattice)))


class _Shape:
    """One checked shape of a wall, scaled to a cell of unit volume, and the lengths found on it."""

    def __init__(self, wall: Wall, smooth: bool, *shape: bytes) -> None:
        points, lattice = (np.frombuffer(part).reshape(-1, 3) for part in shape)
        topology = wall.topology
        if not (
            np.isfinite(points).all() and np.isfinite(lattice).all() and np.linalg.det(lattice)
        ):
            raise MeshError("The cell's points and lattice must be finite, and enclose a volume.")
        self.scale = float(np.cbrt(abs(np.linalg.det(lattice))))
        points, lattice = (points - points[0]) / self.scale + _ORIGIN, lattice / self.scale
        gaps = points - points[topology.originals] - topology.shifts @ lattice
        if np.abs(gaps).max() > _PERIODIC:
            raise MeshError(
                "The moved cell is not periodic. Paired points must move alike, apart from the "
                "change in the lattice."
            )
        # An optimizer checks its own trial steps, and must be able to reject one.
        if not smooth and jacobian_ratios(topology.element, points, topology.elements).min() <= 0:
            raise MeshError("An element of the moved cell is inverted, so it has no sizes.")
        self.placed, self.smooth = PlacedWall(wall, points, lattice), smooth
        self.found: dict[str, Slope] = {}

    @cached_property
    def voronoi(self) -> Voronoi:
        return Voronoi(self.placed)

    def length(self, name: str) -> Slope:
        if name not in self.found:
            if name == "wall_thickness" and self.placed.wall.touches_itself:
                slope = Slope(0.0, np.zeros_like(self.placed.points), np.zeros((3, 3)))
            elif self.smooth:
                slope = _SMOOTH[name](self.placed)
            elif name == "wall_thickness":
                slope = least_thickness(self.placed)
            else:
                slope = self.voronoi.pore() if name == "pore_size" else self.voronoi.throat()
            self.found[name] = slope._replace(value=np.float64(self.scale * slope.value))
        if name != "wall_thickness":
            self._warn_if_unresolved(name)
        return self.found[name]

    def _warn_if_unresolved(self, name: str) -> None:
        spacing = self.placed.spacing(SPOTS) if self.smooth else self.voronoi.spacing
        if self.found[name].value >= _RESOLVED[self.smooth] * spacing * self.scale:
            return
        title = TITLES[name].lower()
        if self.smooth:
            warn(
                f"The pores are too thin for the smooth {title}: it is far too large, and its "
                "gradient too small. The exact size is what bounds are held to, but an optimizer "
                "may be slow to meet them."
            )
        else:
            warn(
                f"The pores are thinner than the search for the {title} resolves. The value is "
                "their true width at one place, but perhaps not at the one that matters. Check it "
                "with a mesh that has more points on the wall."
            )


# A value and then its gradient, or two bounds on one size, cost one search.
_recent_shape = lru_cache(maxsize=2)(_Shape)

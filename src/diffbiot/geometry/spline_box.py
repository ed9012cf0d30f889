"""The periodic B-spline map that deforms a cell."""

from functools import partial, reduce
from itertools import product
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float

from diffbiot import checks
from diffbiot.errors import InputError, warn
from diffbiot.fem.precision import require_double_precision
from diffbiot.geometry.arguments import check_one_cell
from diffbiot.geometry.cell import Cell, check_not_traced, float_array, topology_of
from diffbiot.geometry.connectivity import neighbours
from diffbiot.geometry.control_net import Axis, ControlNet, distinct_rows, uniform_axes
from diffbiot.geometry.symmetry import is_rectangular, lattice_angles, space_group
from diffbiot.geometry.topology import Topology
from diffbiot.geometry.wall import Wall
from diffbiot.solvers.compiling import fast_jit

Design = Float[Array, " variable"]

SYMMETRIES = ("none", "orthotropic", "cubic")
LATTICES = ("free", "fixed", "scale", "stretch")

_POINTS_AT_ONCE = 512
_WALL_SPOTS = 2500
_FLAT = 1e-4  # of a period
_MOST_CONTROL_POINTS = 40  # along an axis

# For `SplineBox.admissible`.
_SHARPNESS = 16.0
# A mere shift or growth meets no cone. If it were unbounded, rounding would swamp the slack.
_LARGEST_OUTPUT = 10.0
_LARGEST_INPUT = 1e6
_ROUNDING = 1e-12


class DesignParts(NamedTuple):
    shifts: Any
    """The shifts of the periodic control points, indexed by (i, j, k, direction)."""
    stretch: Any
    """The 3×3 matrix β, for the lattice `(I + β) @ cell.lattice`."""
    angles: Any
    """The angles about x, y and z; none for a box without rotation."""


class SplineBox(eqx.Module):
    """Maps a design vector to a deformed cell. The zero vector gives the cell itself.

    The design has no units: it moves control points in fractions of the reference lattice. It
    holds the periodic control points' shifts, in the order (i, j, k, direction); then 9 numbers
    β, for the lattice `(I + β) @ cell.lattice`; then, with `rotation`, three angles in radians
    about x, y and z, applied in that order. A rotation turns the shape but not the material.

    With a `symmetry`, a `lattice` or a two-dimensional cell, the design is shorter: each variable
    moves several of those numbers together. A two-dimensional cell moves only in its plane.

    Every method is differentiable in the design. Build the box outside `jit` and `grad`.

    Args:
        segments: The number of spline segments along each axis. A symmetric box rounds it up to
            suit the symmetry.
        degree: The degree of the B-splines.
        margin: δ, by which the injectivity cones keep neighbouring control points apart.
            The default is 0.06 / segments; with a symmetry, a tenth of their spacing.
        rotation: Let the cell turn.
        symmetry: "cubic" or "orthotropic" keeps every symmetry of that kind that the cell's shape
            has, about the axes of its lattice. A cell that lacks it is refused.
        lattice: "fixed" keeps the periods, "scale" lets them grow evenly, and "stretch" lets each
            grow along itself. With any but "free", the cell's faces stay flat.

    Example:
        >>> box = SplineBox(cell, symmetry="cubic", lattice="fixed")
        >>> box(box.admissible(np.ones(box.size))).lattice
    """

    cell: Cell
    _origin: Float[Array, "3"]
    _fractions: Float[Array, "point 3"]
    _bases: Float[Array, "3 point count"]
    _net: ControlNet = eqx.field(static=True)
    segments: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    margin: float = eqx.field(static=True)
    rotation: bool = eqx.field(static=True)
    symmetry: str = eqx.field(static=True)
    lattice: str = eqx.field(static=True)

    def __init__(
        self,
        cell: Cell,
        segments: int = 3,
        degree: int = 3,
        *,
        margin: float | None = None,
        rotation: bool = False,
        symmetry: Literal["none", "orthotropic", "cubic"] | str = "none",
        lattice: Literal["free", "fixed", "scale", "stretch"] | str = "free",
    ) -> None:
        require_double_precision()
        check_one_cell(cell)
        check_not_traced(cell, "SplineBox")
        segments, degree = checks.whole("segments", segments), checks.whole("degree", degree)
        if segments + degree > _MOST_CONTROL_POINTS:
            raise InputError(f"segments + degree may be at most {_MOST_CONTROL_POINTS}.")
        self.cell, self.segments, self.degree = cell, segments, degree
        self.rotation = checks.flag("rotation", rotation)
        self.symmetry = checks.choice("symmetry", symmetry, SYMMETRIES)
        self.lattice = checks.choice("lattice", lattice, LATTICES)
        self._net = _control_net(cell, segments, degree, self.symmetry, self.lattice, self.rotation)
        spacing = np.diff(self._net.axes[0].greville)[0]
        default = 0.1 / self._net.count if self._net.group else 0.06 / segments
        self.margin = default if margin is None else checks.number("margin", margin)
        if not 0 < self.margin < spacing:
            raise InputError(
                f"margin must be above 0 and below {spacing:.4g}, the least spacing of "
                f"the control points, not {self.margin:g}."
            )
        periods = np.asarray(cell.lattice)
        fractions = np.asarray(cell.points) @ np.linalg.inv(periods)
        corner = fractions.min(axis=0)
        fractions -= corner
        places = fractions[topology_of(cell).originals].T
        bases = [axis.basis(at) for axis, at in zip(self._net.axes, places, strict=True)]
        self._origin, self._fractions, self._bases = jax.device_put(
            (corner @ periods, fractions, np.array(bases))
        )

    @property
    def size(self) -> int:
        """The length of a design vector."""
        return self._net.basis.shape[1]

    def __call__(self, design: ArrayLike) -> Cell:
        return _deform(self, self._checked(design))

    def control_points(self, design: ArrayLike) -> Float[Array, "i j k 3"]:
        """The control net in space, the repeated last layers included."""
        design = self._checked(design)
        shifts, stretch, _ = split_design(self, design)
        rest = np.stack(np.meshgrid(*[axis.greville for axis in self._net.axes], indexing="ij"), -1)
        net = rest + rest @ stretch + jnp.pad(shifts, [(0, 1)] * 3 + [(0, 0)], mode="wrap")
        return rotated(self, self._origin + net @ self.cell.lattice, design)

    def slack(self, design: ArrayLike) -> Float[Array, " inequality"]:
        """The distinct injectivity inequalities. The map is one-to-one if none is negative.

        They are linear, and say that the step from a control point to the next along an axis
        goes further along that axis, by `margin`, than along the other two together.
        """
        return _sparse_affine(*cones(self), self._checked(design))

    def admissible(self, vector: ArrayLike) -> Design:
        """Map any vector of `size` numbers smoothly to a design whose `slack` is not negative.

        Use it as the last layer of a network, or to optimize without constraints. Zero gives
        zero, a design well inside the cones hardly changes, and a larger vector is shortened.
        It reaches every design inside the cones whose entries are under 10 in size. Angles pass
        through. The cones keep the spline one-to-one, but a coarse element can still invert.
        """
        vector, (matrix, at_rest) = self._checked(vector), cones(self)
        end = self.size - self._net.angles
        return vector.at[:end].set(_shrink_into_polytope(matrix[:, :end], at_rest, vector[:end]))

    def _checked(self, design: ArrayLike) -> Design:
        design = float_array("design", design)
        if design.shape != (self.size,):
            raise InputError(
                f"This box takes a design of shape ({self.size},), not {design.shape}. "
                "For a batch of designs, use jax.vmap."
            )
        return design

    # By identity, so that `jax.jit(box)` need not hash its arrays.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # pyright: ignore[reportAssignmentType]

    def __repr__(self) -> str:
        options = f"symmetry={self.symmetry!r}, " * (self.symmetry != "none")
        options += f"lattice={self.lattice!r}, " * (self.lattice != "free")
        return (
            f"SplineBox(segments={self.segments}, degree={self.degree}, {options}size={self.size})"
        )


def _control_net(
    cell: Cell, segments: int, degree: int, symmetry: str, lattice: str, rotation: bool
) -> ControlNet:
    periods, is_planar = np.asarray(cell.lattice), cell.is_planar
    if rotation and lattice != "free":
        raise InputError(
            f'rotation turns the lattice, and lattice="{lattice}" holds its directions. Use one or '
            "the other."
        )
    if lattice == "stretch" and not is_rectangular(periods):
        angles = ", ".join(f"{angle:.4g}°" for angle in lattice_angles(periods))
        raise InputError(
            f'lattice="stretch" keeps a rectangular lattice, but this cell\'s periods meet at '
            f'{angles}. Use "fixed" or "scale", which keep those angles.'
        )
    group = None if symmetry == "none" else space_group(cell, symmetry, is_planar)
    axes = uniform_axes(group, segments, degree) if group else (Axis(segments, degree),) * 3
    if axes[0].count > _MOST_CONTROL_POINTS:
        raise InputError(
            f'With symmetry="{symmetry}", this cell needs {axes[0].count} control points along '
            f"each axis, and the limit is {_MOST_CONTROL_POINTS}. Use fewer segments, or one "
            "period of the shape."
        )
    flat = ()
    if lattice != "free":
        spans = np.ptp(np.asarray(cell.points) @ np.linalg.inv(periods), axis=0)
        flat = tuple(np.flatnonzero(np.abs(spans - 1) <= _FLAT).tolist())
        if spans.max() > 1 + _FLAT:
            warn(
                f'lattice="{lattice}" keeps flat faces flat, but this cell\'s faces do not lie in '
                "the planes of its lattice. The exported block may have uneven faces."
            )
    net = ControlNet(axes, group, lattice, flat, is_planar, rotation)
    if not net.basis.shape[1]:
        raise InputError("This box cannot move the cell at all. Give it more segments.")
    return net


def net_of(box: SplineBox) -> ControlNet:
    return box._net


def split_design(box: SplineBox, design: Any) -> DesignParts:
    """The parts of the full design that a NumPy or JAX design stands for."""
    return split_full_design(box, design if box._net.is_full else _times(box._net.basis, design))


def design_slopes(box: SplineBox, slopes: Any) -> Any:
    """Derivatives in the design, from those in the full design, which run along the first axis."""
    return slopes if box._net.is_full else _times(box._net.basis.T, slopes)


def _times(matrix: Any, array: Any) -> Any:
    if isinstance(array, np.ndarray):
        return matrix @ array
    entries = matrix.tocoo()
    terms = (entries.data * array[entries.col].T).T
    return jax.ops.segment_sum(terms, entries.row, matrix.shape[0])


def split_full_design(box: SplineBox, design: Any) -> DesignParts:
    """The parts of a full design. Those of a NumPy array are views of it."""
    n = box._net.count
    end = 3 * n**3
    return DesignParts(
        shifts=design[:end].reshape(n, n, n, 3),
        stretch=design[end : end + 9].reshape(3, 3),
        angles=design[end + 9 :],
    )


def rotated(box: SplineBox, vectors: Array, design: Design) -> Array:
    """Row vectors, turned by the design's angles if it has any."""
    for axis, angle in zip(np.eye(3), split_design(box, design).angles, strict=False):
        along = np.outer(axis, axis)
        across, skew = np.eye(3) - along, np.cross(axis, np.eye(3))
        vectors = vectors @ (along + jnp.cos(angle) * across + jnp.sin(angle) * skew)
    return vectors


def rest_fractions(box: SplineBox) -> Float[Array, "point 3"]:
    """The undeformed cell's points, in periods from the box's corner."""
    return box._fractions


def spline_values(box: SplineBox) -> Float[Array, "3 point count"]:
    """The value of each axis's periodic B-splines at each of the cell's points."""
    return box._bases


@partial(fast_jit, in_batches=True)
def _deform(box: SplineBox, design: Design) -> Cell:
    box = jax.lax.optimization_barrier(box)  # under a user's jit, XLA would fold these arrays
    lattice = box.cell.lattice
    shifts, stretch, _ = split_design(box, design)
    points = box.cell.points + _interpolate(box, shifts @ lattice, stretch @ lattice, slice(None))
    lattice += stretch @ lattice
    return box.cell.moved(rotated(box, points, design), rotated(box, lattice, design))


def displacements(
    box: SplineBox, design: Design, points: Any = slice(None)
) -> Float[Array, "point 3"]:
    """How some points move, in fractions of the reference lattice and before any rotation."""
    shifts, stretch, _ = split_design(box, design)
    return _interpolate(box, shifts, stretch, points)


def _interpolate(box: SplineBox, shifts: Array, stretch: Array, points: Any) -> Array:
    def move(point: tuple[Array, ...]) -> Array:
        first, second, third, fractions = point
        return third @ jnp.tensordot(jnp.outer(first, second), shifts) + fractions @ stretch

    # In batches, the transpose for a whole Jacobian stays in cache.
    each = (*box._bases[:, points], box._fractions[points])
    count = len(each[0])
    size = -(-count // -(-count // _POINTS_AT_ONCE))
    # A shorter last batch would be compiled a second time.
    each = tuple(jnp.pad(x, [(0, -count % size), (0, 0)]) for x in each)
    return jax.lax.map(jax.checkpoint(move), each, batch_size=size)[:count]  # pyright: ignore


def identity_design(box: SplineBox) -> Float[np.ndarray, " variable"]:
    """The design with β = I and no shifts. Its negative shrinks the cell to a point.

    For a planar cell I is that of the plane, and a fixed lattice has no such design.
    """
    return box._net.identity.copy()


def net_steps(box: SplineBox) -> list[tuple[Any, Float[np.ndarray, " step"]]]:
    """For each axis, the sparse map from a design to the change of every step between
    neighbouring control points (three rows a step), and the length of those steps at rest."""
    net = box._net
    n, spacing = net.count, np.diff(net.axes[0].greville)
    same, ahead = sp.eye_array(n), sp.csr_array(np.roll(np.eye(n), 1, axis=1) - np.eye(n))
    steps = []
    for axis in range(3):
        first, second, third = (ahead if other == axis else same for other in range(3))
        periodic = sp.kron(sp.kron(sp.kron(first, second), third), sp.eye_array(3))
        lengths = spacing[np.indices((n, n, n))[axis]].ravel()
        stretch = sp.kron(lengths[:, None], sp.eye_array(3, net.full_size - 3 * n**3, k=3 * axis))
        step = sp.hstack([periodic, stretch], format="csr")
        steps.append((step if net.is_full else step @ net.basis, lengths))
    return steps


def cones(box: SplineBox) -> tuple[Any, Float[np.ndarray, " inequality"]]:
    """The sparse matrix and the vector of `box.slack(z) == matrix @ z + vector`."""
    matrices, slacks = [], []
    for axis, (step, lengths) in enumerate(net_steps(box)):
        normals = np.insert(np.array(list(product((1.0, -1.0), repeat=2))), axis, 1, axis=1)
        matrices.append(sp.kron(sp.eye_array(len(lengths)), normals) @ step)
        slacks.append(np.repeat(lengths, len(normals)) - box.margin)
    matrix, at_rest = sp.csr_array(sp.vstack(matrices)), np.concatenate(slacks)
    if box._net.is_full:
        return matrix, at_rest
    rows = distinct_rows(matrix, at_rest)
    return matrix[rows], at_rest[rows]


def wall_motion(box: SplineBox) -> Float[np.ndarray, "spot variable"]:
    """The map from a small design to how far it moves the wall along its normal, at some spots.

    Faces between two solids count as wall. The sum of the squares is a multiple of the integral
    over the wall, once any shift of the whole is taken out.
    """
    wall, net = _interfaces(topology_of(box.cell)), box._net
    faces = np.random.default_rng(0).permutation(len(wall.nodes))[:_WALL_SPOTS]
    if not len(faces):
        return np.empty((0, box.size))
    patches = np.asarray(box._fractions)[wall.nodes[faces]]
    at = wall.rule(2)[0] if 4 * len(faces) < _WALL_SPOTS else wall.corners.mean(axis=0)[None]
    places = (wall.basis(at)[:, 0] @ patches).reshape(-1, 3)
    normals = wall.spanned(patches, at).reshape(-1, 3)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) ** 0.5 + 1e-100
    bases = [axis.basis(own) for axis, own in zip(net.axes, places.T, strict=True)]
    parts = [reduce(_row_products, [*bases, normals]), _row_products(places, normals)]
    parts += [sp.csr_array(np.cross(places, normals))] * box.rotation
    motion = (sp.hstack(parts, format="csr") @ net.basis).toarray()
    return motion - normals @ (np.linalg.pinv(normals, 1e-8) @ motion)


def _interfaces(topology: Topology) -> Wall:
    """The wall, together with the faces between two solids."""
    behind, regions, is_fluid = neighbours(topology).elements, topology.regions, topology.is_fluid
    differs = (behind < 0) | is_fluid[behind] | (regions[behind] > regions[:, None])
    element, face = np.nonzero(~is_fluid[:, None] & differs)
    nodes = topology.elements[element[:, None], topology.element.face_nodes[face]]
    return Wall(topology, nodes, element, bool((behind < 0).any()))


def _row_products(first: Any, second: Any) -> Any:
    """The sparse matrix whose rows are the Kronecker products of those of two matrices."""
    i, j = np.indices((first.shape[1], second.shape[1])).reshape(2, -1)
    return sp.csr_array(first)[:, i] * sp.csr_array(second)[:, j]


def insert_knots(
    box: SplineBox, design: Float[np.ndarray, " variable"], finer: SplineBox
) -> np.ndarray:
    """The design that gives the same shape in `finer`, whose knots include those of `box`."""
    shifts, stretch, angles = split_design(box, np.asarray(design))
    insertions = [
        np.linalg.solve(fine.basis(fine.greville[:-1]), coarse.basis(fine.greville[:-1]))
        for coarse, fine in zip(box._net.axes, finer._net.axes, strict=True)
    ]
    shifts = np.einsum("ai,bj,ck,ijkd->abcd", *insertions, shifts, optimize=True)
    return finer._net.coordinates(np.concatenate([shifts.ravel(), stretch.ravel(), angles]))


def _sparse_affine(matrix: Any, offset: np.ndarray, vector: Array) -> Float[Array, " row"]:
    """`matrix @ vector + offset`, for a SciPy matrix and a JAX vector."""
    entries = matrix.tocoo()
    return jnp.asarray(offset).at[entries.row].add(entries.data * vector[entries.col])


def _shrink_into_polytope(
    matrix: Any, slack: Float[np.ndarray, " row"], vector: Float[Array, " variable"]
) -> Float[Array, " variable"]:
    """Map any vector smoothly to a z with `matrix @ z + slack >= 0`, where every slack is positive.

    Let r_i(v) be the share of inequality i's slack that the vector v uses up, so that v is inside
    if no r_i is above 1. Each r_i is linear. The map is

        v ↦ v / s(v),    s = log(exp(k) + Σ exp(k r_i)) / k,

    where s is a smooth maximum of 1 and the shares. It is above each of them, so the image is
    inside. Near the origin s is nearly 1. Along a ray, t / s(t v) rises strictly, and s tends to
    the largest share, so the map is one-to-one and comes arbitrarily close to the boundary. Unlike
    a projection it needs no iteration, and its Jacobian has no jumps.
    """
    vector = vector.clip(-_LARGEST_INPUT, _LARGEST_INPUT)
    room = np.maximum(slack - _ROUNDING, slack / 2)
    used = -_sparse_affine(matrix, np.zeros(len(slack)), vector) / room
    shares = jnp.hstack([1.0, used, vector / _LARGEST_OUTPUT, -vector / _LARGEST_OUTPUT])
    return vector * _SHARPNESS / jax.nn.logsumexp(_SHARPNESS * shares)

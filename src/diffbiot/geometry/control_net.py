"""A spline box's control net, and the ways in which it may move.

A full design moves each control point and each period freely. A symmetry, a held lattice and a
planar cell each allow only a linear subspace of those, and a box's design gives the coordinates
in a sparse basis of that subspace.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int
from scipy.interpolate import BSpline

from diffbiot.geometry.symmetry import SpaceGroup

_ZERO = 1e-10


@dataclass(frozen=True)
class Axis:
    """Clamped B-splines with equal segments on [0, 1]."""

    segments: int
    degree: int

    @property
    def count(self) -> int:
        """The number of free control points. One more, the last, repeats the first."""
        return self.segments + self.degree - 1

    @property
    def knots(self) -> Float[np.ndarray, " knot"]:
        return np.pad(np.linspace(0, 1, self.segments + 1), self.degree, mode="edge")

    @property
    def greville(self) -> Float[np.ndarray, " control"]:
        """The control points of the identity map."""
        return np.convolve(self.knots[1:-1], np.ones(self.degree) / self.degree, mode="valid")

    def basis(self, at: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point count"]:
        """The periodic basis functions."""
        values = BSpline.design_matrix(at % 1, self.knots, self.degree).toarray()
        values[:, 0] += values[:, -1]
        return values[:, :-1]


@dataclass(frozen=True)
class UniformAxis:
    """Periodic B-splines with `count` equal segments and a knot at `start`.

    Unlike clamped ones they are as smooth at the cell's faces as anywhere, and a mirror or a shift
    by whole segments only renumbers them.
    """

    count: int
    degree: int
    start: float

    @property
    def greville(self) -> Float[np.ndarray, " control"]:
        return self.start + (np.arange(self.count + 1) + (self.degree + 1) % 2 / 2) / self.count

    def basis(self, at: Float[np.ndarray, " point"]) -> Float[np.ndarray, "point count"]:
        knots = np.arange(-self.degree, self.count + self.degree + 1.0)
        values = BSpline.design_matrix((at - self.start) % 1 * self.count, knots, self.degree)
        centres = (np.arange(self.count + self.degree) - self.degree // 2) % self.count
        return values @ np.eye(self.count)[centres]


def uniform_axes(group: SpaceGroup, segments: int, degree: int) -> tuple[UniformAxis, ...]:
    """The coarsest splines that the group maps into themselves, and that have `segments + 2`
    control points left to move along each axis once the faces and their images are held flat."""
    planes = 0
    for axis in range(3):
        # Each operation maps one of the three faces through the corner to a plane across this axis.
        places = group.images(np.zeros((1, 3)))[:, 0, axis]
        planes = max(planes, len(np.unique(np.rint(places * 1e7) % 1e7)))
    multiple = int(np.lcm(group.steps, 2))
    count = -(-max(segments + 2 + planes, degree + 1) // multiple) * multiple
    starts = group.centre - np.rint(group.centre * count) / count
    return tuple(UniformAxis(count, degree, round(start, 12) + 0.0) for start in starts.tolist())


@dataclass(frozen=True, eq=False, repr=False)
class ControlNet:
    """It compares by content, so JAX can hold it as static."""

    axes: tuple[Axis | UniformAxis, ...]
    """They have the same count."""
    group: SpaceGroup | None
    lattice: str
    flat: tuple[int, ...]
    """The axes whose faces stay in their planes."""
    is_planar: bool
    rotation: bool

    @property
    def count(self) -> int:
        return self.axes[0].count

    @property
    def full_size(self) -> int:
        return 3 * self.count**3 + 9 + 3 * self.rotation

    @property
    def is_full(self) -> bool:
        return self.group is None and self.lattice == "free" and not self.is_planar

    @property
    def angles(self) -> int:
        """How many of a design's last variables are angles."""
        return self.rotation * (1 if self.is_planar else 3)

    @cached_property
    def basis(self) -> Any:
        """The sparse matrix from a design to the full design."""
        if self.is_full:
            return sp.eye_array(self.full_size, format="csr")
        shifts = self._orbits()
        if self.flat:
            shifts = shifts @ _null_space(self.face_motion(self.flat) @ shifts)
        if self.group:  # so that a design of a given size strains any net about as much
            shifts = shifts * min(4 / self.count, 1)
        angles = np.eye(3 * self.rotation)[:, 3 * self.rotation - self.angles :]
        blocks = [shifts, sp.csr_array(self._stretches()), sp.csr_array(angles)]
        return sp.csr_array(sp.block_diag(blocks))

    def coordinates(self, full: Float[np.ndarray, " full"]) -> Float[np.ndarray, " variable"]:
        """The design of a full design that lies in the subspace."""
        own = self.basis[np.diff(self.basis.indptr) == 1]  # every variable has such a row
        sums = own.T @ full[np.diff(self.basis.indptr) == 1]
        return sums / (own**2).sum(axis=0)

    @cached_property
    def identity(self) -> Float[np.ndarray, " variable"]:
        """The design with β = I and no shifts."""
        full, start = np.zeros(self.full_size), 3 * self.count**3
        full[start : start + 9] = np.eye(3).ravel()
        return self.coordinates(full)

    def face_motion(self, axes: tuple[int, ...] = (0, 1, 2)) -> Any:
        """The sparse map from the control points' shifts to the faces' motion off their planes."""
        same, rows = sp.eye_array(self.count), []
        for axis in axes:
            face = sp.csr_array(self.axes[axis].basis(np.zeros(1)))
            first, second, third = (face if other == axis else same for other in range(3))
            across = sp.eye_array(1, 3, k=axis)
            rows.append(sp.kron(sp.kron(sp.kron(first, second), third), across, format="csr"))
        return sp.vstack(rows, format="csr")

    def _orbits(self) -> Any:
        """A column of ±1 for each set of shifts that the symmetry ties together."""
        n = self.count
        first = np.array([axis.greville[0] for axis in self.axes])
        indices = np.indices((n, n, n)).reshape(3, -1).T
        own = np.arange(3 * n**3).reshape(-1, 3)
        leaders, signs, is_held = own + own.size, np.ones(own.shape), np.zeros(own.shape, bool)
        turns, corners = [np.eye(3, dtype=int)], np.zeros((1, 3), dtype=int)
        if self.group:
            turns = self.group.turns
            corners = np.rint((self.group.images(first[None])[:, 0] - first) * n).astype(int)
        for turn, corner in zip(turns, corners, strict=True):
            images = (indices @ turn.T + corner) % n
            numbers = 3 * images @ [n * n, n, 0 if self.is_planar else 1]
            images, sign = numbers[:, None] + np.abs(turn).argmax(axis=0), turn.sum(axis=0)
            is_lower = images < leaders
            # A shift that two operations tie to its leader with opposite signs must be zero.
            is_held = ~is_lower & (is_held | ((images == leaders) & (sign != signs)))
            leaders, signs = np.minimum(images, leaders), np.where(is_lower, sign, signs)
        is_held[:, 2] |= self.is_planar
        distinct, columns = np.unique(leaders[~is_held], return_inverse=True)
        entries = (signs[~is_held], (own[~is_held], columns))
        return sp.csr_array(entries, shape=(own.size, len(distinct)))

    def _stretches(self) -> Float[np.ndarray, "9 variable"]:
        axes = np.eye(3)[: 3 - self.is_planar]
        is_cubic = self.group and (self.group.turns[:, 0, 0] == 0).any()
        if self.lattice == "fixed":
            modes = []
        elif self.lattice == "scale" or is_cubic:
            modes = [axes.T @ axes]
        elif self.lattice == "stretch" or self.group:
            modes = [np.diag(axis) for axis in axes]
        else:
            modes = [np.outer(*pair) for pair in product(axes, repeat=2)]
        return np.reshape(modes, (-1, 9)).T

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        parts = (self.group.turns, self.group.shifts, self.group.centre) if self.group else ()
        group = tuple(part.tobytes() for part in parts)
        return self.axes, group, self.lattice, self.flat, self.is_planar, self.rotation

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ControlNet) and self._key == other._key


def distinct_rows(matrix: Any, offsets: np.ndarray | float = 0.0) -> Int[np.ndarray, " row"]:
    """The first of each set of equal rows of `matrix @ z + offsets`, but for the constant ones."""
    weights = np.cos(np.arange(1, 2 * matrix.shape[1] + 1) ** 2).reshape(-1, 2)
    keys = (matrix @ weights + np.reshape(offsets, (-1, 1))) @ [1, np.pi]
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf) > 1e-13)
    rows = np.sort(np.minimum.reduceat(order, starts))
    return rows[abs(matrix[rows]).sum(axis=1) > _ZERO]


def _null_space(matrix: Any) -> Any:
    """A sparse basis, by elimination. Unlike singular vectors, it is the same on every machine."""
    matrix = sp.csr_array(matrix.multiply(abs(matrix) > _ZERO))
    is_single = np.diff(matrix.indptr) == 1
    is_free = np.ones(matrix.shape[1], dtype=bool)
    is_free[matrix[is_single].indices] = False
    columns = np.intersect1d(matrix[~is_single].indices, np.flatnonzero(is_free))
    rows, pivots = np.empty((0, len(columns))), []
    for row in matrix[np.diff(matrix.indptr) > 1][:, columns].toarray():
        row = row - row[pivots] @ rows
        if np.abs(row).max(initial=0) > _ZERO:
            pivots.append(int(np.argmax(np.abs(row) > 0.999 * np.abs(row).max())))
            row = row / row[pivots[-1]]
            rows = np.vstack([rows - np.outer(rows[:, pivots[-1]], row), row])
    is_free[columns[pivots]] = False
    row, column = np.nonzero(np.abs(rows) > 1e-15)
    places = (columns[pivots][row], columns[column])
    dependent = sp.csr_array((rows[row, column], places), shape=(len(is_free),) * 2)
    return sp.csr_array(sp.eye_array(len(is_free)) - dependent)[:, is_free]

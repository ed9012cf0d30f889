"""Design spaces: what the optimizer knows of the map from a vector to a cell."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float

from diffbiot.design.qp import PerRow, Vector
from diffbiot.errors import InputError
from diffbiot.geometry import spline_box
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.mirrors import Mirror, mesh_mirrors
from diffbiot.geometry.spline_box import (
    SplineBox,
    design_slopes,
    net_of,
    split_design,
    split_full_design,
)
from diffbiot.geometry.symmetry import is_rectangular, lattice_angles
from diffbiot.solvers.compiling import fast_jit

_MOST_VARIABLES = 3100  # 8 cubic segments; the quadratic programs are dense
# The changes of a lattice that are worth a note.
_SKEW = 2.0  # degrees
_FLATTENING = 1.25


class Inequalities(NamedTuple):
    """`matrix @ design + at_rest ≥ 0`. The zero design meets them with room to spare."""

    matrix: Any
    at_rest: PerRow
    near: float
    """A row joins the quadratic programs once its slack is below this."""


class DesignSpace(eqx.Module):
    """A differentiable map from a design vector to a cell. Zero gives the `reference` cell.

    A subclass needs `reference`, `size` and `__call__`. The other methods have defaults, which
    suit a few unconstrained variables of order one.
    """

    @property
    @abstractmethod
    def reference(self) -> Cell: ...

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def __call__(self, design: ArrayLike) -> Cell: ...

    def inequalities(self) -> Inequalities:
        """The space's own constraints, which every evaluated design meets."""
        return Inequalities(np.empty((0, self.size)), np.empty(0), 0.0)

    def metric(self) -> Float[np.ndarray, "variable variable"]:
        """Measures steps. A step of length 1 should strain the cell by about 1."""
        return np.eye(self.size)

    def wall_motion(self) -> Float[np.ndarray, "spot variable"]:
        """How far a step moves the wall along its normal, if that is known. It speeds a search."""
        return np.empty((0, self.size))

    def displacements(self, design: Array, points: Any = slice(None)) -> Float[Array, "point 3"]:
        """How some of the mesh's points move, in fractions of the reference lattice."""
        moves = self(design).points[points] - self.reference.points[points]
        return moves @ jnp.linalg.inv(self.reference.lattice)

    def volume(self, design: Vector) -> float:
        """The cell's volume over that of the reference."""
        return float(self(design).volume / self.reference.volume)

    def volume_slope(self, design: Vector) -> Vector:
        """The gradient of the volume's logarithm."""
        return np.asarray(_volume_slope(self, design))

    def dilation(self, design: Vector) -> Vector:
        """A direction in which the volume's logarithm grows at a unit rate."""
        slope = self.volume_slope(design)
        return slope / (slope @ slope or 1)

    def volume_warning(self) -> str | None:
        """What to tell a user who keeps the volume, if that defeats one of the space's options."""
        return None

    def mirrors(self) -> tuple[Mirror, ...]:
        """Those that the mesh has, and that every design keeps."""
        return ()

    def coarser(self) -> "DesignSpace | None":
        """A smaller space to search first, whose designs `from_coarser` brings into this one."""
        return None

    def from_coarser(self, coarser: Any, design: Vector) -> Vector:
        """The design of this space that gives the same shape."""
        raise NotImplementedError

    def settings(self) -> list[float]:
        """The numbers by which a checkpoint tells this space from others on the same cell."""
        return [self.size]

    def result_fields(self, design: Vector) -> dict[str, Any]:
        """The fields of a `Result` that describe the space."""
        return {"control_points": np.empty(0), "segments": 0}


@jax.jit
def _volume_slope(space: DesignSpace, design: Array) -> Array:
    return jax.grad(lambda design: jnp.log(space(design).volume))(design)


class SplineSpace(DesignSpace):
    """The designs of a `SplineBox`, inside its injectivity cones."""

    box: SplineBox

    @property
    def reference(self) -> Cell:
        return self.box.cell

    @property
    def size(self) -> int:
        return self.box.size

    def __call__(self, design: ArrayLike) -> Cell:
        return self.box(design)

    def inequalities(self) -> Inequalities:
        return Inequalities(*spline_box.cones(self.box), near=self.box.margin)

    def metric(self) -> Float[np.ndarray, "variable variable"]:
        """The mean squared strain of the control net, plus a little that resists a mere shift."""
        steps = spline_box.net_steps(self.box)
        count = len(steps[0][1])
        strain: Any = sum(
            m.T @ sp.diags_array(np.repeat(lengths**-2, 3) / count) @ m for m, lengths in steps
        )
        net = net_of(self.box)
        diagonal = np.full(net.full_size, 0.1)
        split_full_design(self.box, diagonal).shifts[:] = 10 / count
        return (strain + net.basis.T @ sp.diags_array(diagonal) @ net.basis).toarray()

    def wall_motion(self) -> Float[np.ndarray, "spot variable"]:
        return spline_box.wall_motion(self.box)

    def displacements(self, design: Array, points: Any = slice(None)) -> Float[Array, "point 3"]:
        return spline_box.displacements(self.box, design, points)

    def volume(self, design: Vector) -> float:
        return float(np.linalg.det(_stretch(self.box, design)))

    def volume_slope(self, design: Vector) -> Vector:
        slope = np.zeros(net_of(self.box).full_size)
        split_full_design(self.box, slope).stretch[:] = np.linalg.inv(_stretch(self.box, design)).T
        return design_slopes(self.box, slope)

    def dilation(self, design: Vector) -> Vector:
        """The cell grows evenly, and keeps its shape."""
        net = net_of(self.box)
        direction = (design + spline_box.identity_design(self.box)) / (3 - net.is_planar)
        direction[self.size - net.angles :] = 0
        return direction

    def volume_warning(self) -> str | None:
        if self.box.lattice != "scale":
            return None
        return (
            'lattice="scale" acts as "fixed" while the cell keeps its volume. To let the cell grow '
            "or shrink, set keep_volume to false."
        )

    def mirrors(self) -> tuple[Mirror, ...]:
        group = net_of(self.box).group
        return mesh_mirrors(self.box.cell, group) if group and not self.box.rotation else ()

    def coarser(self) -> "SplineSpace | None":
        """Half as many segments, as far down as three or two."""
        box = self.box
        # A symmetric box has few variables, and its knots do not halve with its segments.
        if box.segments <= 3 or box.segments % 2 or box.symmetry != "none":
            return None
        settings = {"margin": 2 * box.margin, "rotation": box.rotation, "lattice": box.lattice}
        return SplineSpace(SplineBox(box.cell, box.segments // 2, box.degree, **settings))

    def from_coarser(self, coarser: "SplineSpace", design: Vector) -> Vector:
        return spline_box.insert_knots(coarser.box, design, self.box)

    def settings(self) -> list[float]:
        box = self.box
        settings = [box.segments, box.degree, box.margin, box.rotation]
        if net_of(box).is_full:
            return settings
        options = spline_box.SYMMETRIES.index(box.symmetry), spline_box.LATTICES.index(box.lattice)
        return [*settings, *options, self.size]

    def result_fields(self, design: Vector) -> dict[str, Any]:
        net = np.asarray(fast_jit(SplineBox.control_points)(self.box, design))
        segments = self.box.segments if self.box.symmetry == "none" else net_of(self.box).count
        return {"control_points": net, "segments": segments}


def _stretch(box: SplineBox, design: Vector) -> Float[np.ndarray, "3 3"]:
    return np.eye(3) + split_design(box, design).stretch


def as_space(box: SplineBox | DesignSpace) -> DesignSpace:
    """The design space of a box, if the optimizer can take it."""
    space = SplineSpace(box) if isinstance(box, SplineBox) else box
    if not isinstance(space, DesignSpace):
        raise InputError(f"Expected a SplineBox, not {box!r}.")
    if space.size > _MOST_VARIABLES:
        raise InputError(
            f"The box has {space.size} variables, and the optimizer takes at most "
            f"{_MOST_VARIABLES}. Use at most 8 cubic segments."
        )
    return space


def lattice_note(initial: Cell, final: Cell) -> str | None:
    """What to tell a user whose design has skewed or flattened the lattice, if it has."""
    before, after = np.asarray(initial.lattice), np.asarray(final.lattice)
    axes = slice(2 if final.is_planar else 3)
    angles, growth = lattice_angles(after), np.linalg.norm(after, axis=1)[axes]
    growth = growth / np.linalg.norm(before, axis=1)[axes]
    is_skewed = np.abs(angles - lattice_angles(before)).max() > _SKEW
    is_flattened = growth.max() > _FLATTENING * growth.min()
    changes = []
    if is_skewed:
        shown = ", ".join(f"{angle:.0f}°" for angle in angles[2 * final.is_planar :])
        changes.append(f"skewed (its periods meet at {shown})")
    if is_flattened:
        shown = ", ".join(f"{factor:.2g}" for factor in growth)
        changes.append(f"flattened (its periods are {shown} times as long as at the start)")
    if not changes:
        return None
    cure = 'To keep the lattice and flat faces, give the box lattice="fixed"'
    if is_skewed and is_rectangular(before):
        cure += '; lattice="stretch" keeps only its right angles'
    return f"The lattice ended {' and '.join(changes)}. {cure}."

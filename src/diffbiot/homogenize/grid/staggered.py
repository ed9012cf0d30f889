"""The staggered grid of an image's open pores: a pressure in each voxel, a flux on each face.

Only faces between two pore voxels have a flux, so the pores are connected as in the image.

A mirror plane acts by symmetry. Under the load across it the pressure vanishes on it, and its
faces carry flux with half a voxel's volume each. Under the other loads those faces are closed.
Lengths are in units of the voxel's shortest edge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffbiot.geometry.connectivity import lattice_basis
from diffbiot.geometry.voxel_parts import voxel_parts
from diffbiot.homogenize.grid.network import Cycle, Laplacian, Network, plan_network
from diffbiot.solvers.sparse import take

OnFaces = Float[Array, " face"]
InVoxels = Float[Array, " voxel"]

SIDES = [(axis, step) for axis in range(3) for step in (-1, 1)]
"""The order of the six neighbours in every table."""


class Pores(NamedTuple):
    """The pores that run from cell to cell, on the host. The others carry no flux, exactly."""

    parts: Int[np.ndarray, "x y z"]
    """The open pore that each voxel belongs to, or 0."""
    openings: Float[np.ndarray, "part 3 3"]
    """Projects on the directions in which each is open."""
    opening: Float[np.ndarray, "3 3"]
    """The same for all of them together."""
    mirror: tuple[bool, ...]
    spacing: tuple[float, ...]

    def padded(self, array: np.ndarray) -> np.ndarray:
        """With one more layer on each side. Beyond a mirror, a node's neighbour is itself."""
        for axis, mirrored in enumerate(self.mirror):
            widths = [(int(other == axis),) * 2 for other in range(3)]
            array = np.pad(array, widths, mode="edge" if mirrored else "wrap")
        return array

    def beside(self, padded: np.ndarray, axis: int, side: tuple[int, int] = (0, 0)) -> tuple:
        """The values behind and ahead of each face across `axis`, or of its neighbour on a side."""
        starts = 1 + side[1] * (np.arange(3) == side[0])
        counts = np.add(self.parts.shape, self.mirror[axis] * (np.arange(3) == axis))
        ahead = tuple(map(slice, starts, starts + counts))
        starts[axis] -= 1
        return padded[tuple(map(slice, starts, starts + counts))], padded[ahead]

    def open_faces(self) -> list[Bool[np.ndarray, "x y z"]]:
        """For each axis. Face i lies behind voxel i, and a mirrored axis has one more."""
        is_open = self.padded(self.parts > 0)
        return [np.logical_and(*self.beside(is_open, axis)) for axis in range(3)]

    def neighbours(self, numbers: np.ndarray) -> Int[np.ndarray, "6 node"]:
        """The numbers on the six sides of each node, where -1 is no node."""
        padded, chosen = self.padded(numbers), numbers >= 0
        return np.stack([shifted(padded, *side)[chosen] for side in SIDES])


def shifted(padded: np.ndarray, axis: int, step: int) -> np.ndarray:
    starts = 1 + step * (np.arange(3) == axis)
    return padded[tuple(map(slice, starts, starts + padded.shape - 2))]


def numbered(chosen: Bool[np.ndarray, "x y z"], start: int = 0) -> Int[np.ndarray, "x y z"]:
    numbers = np.full(chosen.shape, -1, dtype=np.int32)
    numbers[chosen] = np.arange(start, start + np.count_nonzero(chosen), dtype=np.int32)
    return numbers


def places_of(chosen: Bool[np.ndarray, "x y z"]) -> Int[np.ndarray, "3 node"]:
    return np.array(np.nonzero(chosen), dtype=np.int32)


def open_pores(
    mask: Bool[np.ndarray, "x y z"], mirror: Sequence[bool], voxel_size: Sequence[float]
) -> Pores | None:
    """The parts of `mask` that run from cell to cell, if there are any."""
    parts, spacing = voxel_parts(mask, mirror), np.divide(voxel_size, min(voxel_size))
    is_open = np.array([len(rows) > 0 for rows in parts.directions], dtype=bool)
    if not is_open.any():
        return None
    periods = [rows for rows in parts.directions if len(rows)]
    lengths = spacing * mask.shape
    openings = np.stack([np.zeros((3, 3)), *(_projector(rows, lengths) for rows in periods)])
    opening = _projector(lattice_basis(list(np.unique(np.vstack(periods), axis=0))), lengths)
    numbers = np.append(np.cumsum(is_open) * is_open, 0).astype(np.int32)
    return Pores(numbers[parts.labels], openings, opening, tuple(mirror), tuple(spacing.tolist()))


def _projector(periods: Int[np.ndarray, "rank 3"], lengths: np.ndarray) -> np.ndarray:
    """On the span of independent periods. It is exact where axes span it."""
    axes, rows = periods.any(axis=0), periods * lengths
    if len(rows) == axes.sum():
        return np.diag(axes.astype(float))
    return rows.T @ np.linalg.solve(rows @ rows.T, rows)


def _or_zero(values: Array, indices: Array) -> Array:
    return jnp.where(indices < 0, 0, take(values, jnp.maximum(indices, 0)))


class Staggered(eqx.Module):
    """The unknowns and their differences. Faces are numbered axis by axis; -1 stands for none."""

    voxels: Int[Array, " voxel"]
    """Where each open voxel lies in the flattened image."""
    faces: Int[Array, "6 voxel"]
    ends: Int[Array, "2 face"]
    """The voxels behind and ahead of each face. A face on a mirror has only one."""
    parts: Int[Array, " face"]
    openings: Float[Array, "part 3 3"]
    opening: Float[Array, "3 3"]
    network: Network
    counts: tuple[int, ...] = eqx.field(static=True)
    """Of the faces across each axis."""
    shape: tuple[int, ...] = eqx.field(static=True)
    mirror: tuple[bool, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, pores: Pores, mobility: Float[np.ndarray, " face"] | None = None) -> None:
        """`mobility` is a typical one for `darcy`, by default uniform. It guides the multigrid."""
        self.shape, self.mirror, self.spacing = pores.parts.shape, pores.mirror, pores.spacing
        is_open, open_faces = pores.parts > 0, pores.open_faces()
        self.counts = tuple(int(np.count_nonzero(chosen)) for chosen in open_faces)
        numbers, faces, ends = numbered(is_open), [], []
        padded = pores.padded(numbers)
        for axis, chosen in enumerate(open_faces):
            behind, ahead = (end.copy() for end in pores.beside(padded, axis))
            if self.mirror[axis]:
                behind.swapaxes(0, axis)[0] = ahead.swapaxes(0, axis)[-1] = -1
            ends.append([behind[chosen], ahead[chosen]])
            own = numbered(chosen, sum(self.counts[:axis]))
            inside = tuple(map(slice, self.shape))
            faces += [own[inside][is_open], np.roll(own, -1, axis)[inside][is_open]]
        faces, ends = np.stack(faces), np.hstack(ends)

        neighbours = pores.neighbours(numbers)
        neighbours = np.where(neighbours < 0, numbers[is_open], neighbours)
        strengths = np.repeat(self.spacing, 2)[:, None] ** -2.0
        if mobility is not None:
            strengths = strengths * mobility[faces]
        self.network = plan_network(neighbours, strengths, places_of(is_open))
        voxels, parts = np.flatnonzero(is_open), pores.parts[is_open][ends.max(axis=0)]
        self.voxels, self.faces, self.ends, self.parts = jax.device_put(
            (voxels, faces, ends, parts)
        )
        self.openings, self.opening = jax.device_put((pores.openings, pores.opening))

    def by_axis(self, values: Sequence[float] | Array) -> Array:
        """One of three values on each face, by the axis that it lies across."""
        face = jnp.arange(sum(self.counts))
        others = jnp.where(face < sum(self.counts[:2]), values[1], values[2])
        return jnp.where(face < self.counts[0], values[0], others)

    def volumes(self, case: Array | int) -> OnFaces:
        """Each face's share of a voxel under the load along axis `case`, or 0 if it is closed."""
        on_mirror = (self.ends < 0).any(axis=0)
        return jnp.where(on_mirror, self.by_axis(0.5 * (jnp.arange(3) == case)), 1.0)

    def forces(self, case: Array | int) -> OnFaces:
        """The unit load along axis `case`, without what a pressure alone balances in each pore."""
        return take(self.openings[:, :, case].ravel(), 3 * self.parts + self.by_axis((0, 1, 2)))

    def gradient(self, pressure: InVoxels) -> OnFaces:
        """Times the faces' volumes. The caller must leave out the closed faces."""
        rise = _or_zero(pressure, self.ends[1]) - _or_zero(pressure, self.ends[0])
        return rise * self.by_axis([1 / edge for edge in self.spacing])

    def inflow(self, flux: OnFaces) -> InVoxels:
        """Minus the divergence, which is the transpose of `gradient`."""
        terms = [
            _or_zero(flux, faces) * (-step / self.spacing[axis])
            for (axis, step), faces in zip(SIDES, self.faces, strict=True)
        ]
        return sum(terms[1:], start=terms[0])

    def darcy(self, mobility: OnFaces, case: Array | int) -> Cycle:
        """The system p → −div(mobility ∇p), which is `inflow(mobility * gradient(p) / volumes)`."""
        volumes = self.volumes(case)
        through = jnp.where(volumes > 0, mobility / jnp.maximum(volumes, 0.5), 0)
        through *= self.by_axis([edge**-2 for edge in self.spacing])
        is_link = self.network.links.table != jnp.arange(len(self.voxels))
        to_mirror = _or_zero(jnp.where(volumes < 1, through, 0), self.faces).sum(axis=0)
        conductances = jnp.where(is_link, _or_zero(through, self.faces), 0)
        return self.network.cycle(Laplacian(self.network.links, to_mirror, conductances))

    def on_faces(self, image: Float[Array, "x y z"]) -> OnFaces:
        """The mean of the two voxels of each face."""
        ends = jnp.where(self.ends < 0, self.ends[::-1], self.ends)
        return take(take(image.ravel(), self.voxels), ends).mean(axis=0)

    def as_image(self, values: InVoxels) -> Float[Array, "x y z"]:
        """Zero outside the open pores."""
        image = jnp.zeros(np.prod(self.shape), values.dtype)
        return image.at[self.voxels].set(values).reshape(self.shape)

    def as_vectors(self, flux: OnFaces) -> Float[Array, "x y z 3"]:
        """At the voxels' centres."""
        means = _or_zero(flux, self.faces).reshape(3, 2, -1).mean(axis=1)
        return jnp.stack([self.as_image(mean) for mean in means], axis=-1)

    def coupled(self) -> Bool[np.ndarray, "case case"]:
        """The pairs of loads with the same symmetry. The others have no mutual energy."""
        periodic = np.logical_not(self.mirror)
        return np.eye(3, dtype=bool) | np.outer(periodic, periodic)

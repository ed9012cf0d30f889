"""Viscous friction on the staggered grid, −Δu, with the wall model.

A scan samples a smooth wall. The voxels' staircase has more friction than that wall, so the
model does not take it literally. Where a face's neighbour is blocked, the velocity falls linearly
to zero over a distance that estimates where the smooth wall lies:

- one step along the flow, and across it at the edge of a stair, where only one of the neighbour's
  two voxels is solid. A wall at 45° passes through exactly these points;
- half a step where both are solid, as beside a wall along the grid. This is shortened by 1/(3n)
  in a gap of n voxels, which stands for the parabola's curvature and makes every slit exact.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffbiot.homogenize.grid.network import Laplacian, Network, plan_network
from diffbiot.homogenize.grid.staggered import (
    SIDES,
    OnFaces,
    Pores,
    Staggered,
    numbered,
    places_of,
)
from diffbiot.solvers.sparse import take

WALL_MODEL = "a smooth wall through the voxels' staircase"

_SWEEPS = 8


class Friction(eqx.Module):
    """The faces as a network, in which each is linked to its six neighbours of the same axis."""

    network: Network
    walls: OnFaces
    """The friction of the walls beside each face."""
    mirrors: Int[Array, "3 face"]
    """How many mirror planes across each axis lie half a step from the face."""

    def __init__(self, pores: Pores) -> None:
        is_open, start, pieces = pores.padded(pores.parts > 0), 0, []
        for axis, chosen in enumerate(pores.open_faces()):
            neighbours, places = pores.neighbours(numbered(chosen)), places_of(chosen)
            last = np.array(chosen.shape)[:, None] - 1
            mirrors = np.add(places == 0, places == last, dtype=np.int8)
            mirrors *= np.array(pores.mirror)[:, None]
            walls, volumes = np.zeros(places.shape[1]), np.where(mirrors[axis], 0.5, 1)
            for k, side in enumerate(SIDES):
                blocked, friction = np.flatnonzero(neighbours[k] < 0), 1.0
                if side[0] != axis:
                    is_flat = ~np.logical_or(*pores.beside(is_open, axis, side))[chosen][blocked]
                    gaps = _gaps(neighbours[k ^ 1], blocked)
                    friction = volumes[blocked] / np.where(is_flat, 1 / 2 - 1 / (3 * gaps), 1)
                walls[blocked] += friction / pores.spacing[side[0]] ** 2
            own = np.arange(len(walls), dtype=np.int32)
            mirrors[axis] = 0
            pieces.append(
                (np.where(neighbours < 0, own, neighbours) + start, places, walls, mirrors)
            )
            start += len(walls)
        neighbours, places, walls, mirrors = map(np.hstack, zip(*pieces, strict=True))
        self.network = plan_network(neighbours, _couplings(pores.spacing), places)
        self.walls, self.mirrors = jax.device_put((walls, mirrors))

    def rough_mobility(self, spacing: tuple[float, ...]) -> Float[np.ndarray, " face"]:
        """A few sweeps towards −Δw = 1, on the host. They tell a throat from a pore."""
        neighbours, couplings = np.asarray(self.network.links.table), _couplings(spacing)[:, 0]
        diagonal = (np.asarray(self.walls) + couplings.sum()).astype(np.float32)
        w = 1 / diagonal
        for _ in range(_SWEEPS):
            w = (
                1 + sum(c * w[row] for c, row in zip(couplings, neighbours, strict=True))
            ) / diagonal
        return w

    def matrix(self, grid: Staggered, drag: OnFaces | None, case: Array) -> Laplacian:
        """Under the load along axis `case`."""
        volumes, table = grid.volumes(case), self.network.links.table
        own, axes = jnp.arange(len(volumes)), grid.by_axis((0, 1, 2))
        # The velocity along the mirror that the load crosses is odd, and so vanishes on it.
        grounds = 2 * self.mirrors[case] * jnp.asarray(grid.spacing)[case] ** -2.0
        grounds = self.walls + volumes * (grounds if drag is None else grounds + drag)
        conductances = []
        for (axis, _), neighbours in zip(SIDES, table, strict=True):
            link = jnp.where(axes == axis, 1, volumes) / grid.spacing[axis] ** 2
            is_closed = take(volumes, neighbours) == 0
            grounds += jnp.where(is_closed, link, 0)
            conductances.append(
                jnp.where(is_closed | (volumes == 0) | (neighbours == own), 0, link)
            )
        grounds = jnp.where(volumes == 0, 0, grounds)
        return Laplacian(self.network.links, grounds, jnp.stack(conductances))

    def beside(self, grid: Staggered, values: OnFaces) -> OnFaces:
        """The sum of value / step² over each face's four neighbours across the flow."""
        axes = grid.by_axis((0, 1, 2))
        terms = [
            jnp.where(axes == axis, 0, take(values, neighbours)) / grid.spacing[axis] ** 2
            for (axis, _), neighbours in zip(SIDES, self.network.links.table, strict=True)
        ]
        return sum(terms[1:], start=terms[0])


def _couplings(spacing: tuple[float, ...]) -> Float[np.ndarray, "6 1"]:
    return np.repeat(spacing, 2).astype(np.float32)[:, None] ** -2


def _gaps(onward: Int[np.ndarray, " face"], starts: np.ndarray) -> Int[np.ndarray, " start"]:
    """How many faces lie in a row from each start to the opposite wall."""
    counts, walking, at = np.ones(len(starts), dtype=int), np.arange(len(starts)), starts
    while len(walking):
        following = onward[at]
        counts[walking[following == at]] *= 2  # at a mirror
        goes_on = (following >= 0) & (following != at)
        walking, at = walking[goes_on], following[goes_on]
        counts[walking] += 1
    return counts

"""Whether a mesh is valid: in NumPy when it is made, and in JAX each time that it moves."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffbiot.errors import MeshError
from diffbiot.fem.domain import Domain
from diffbiot.fem.elements import Element
from diffbiot.geometry.arguments import TWO_DIMENSIONAL
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.connectivity import face_pairs
from diffbiot.geometry.elements import (
    Elements,
    Points,
    jacobian_bounds,
    jacobian_ratios,
    shape_qualities,
)
from diffbiot.geometry.planar import column_size
from diffbiot.geometry.topology import Topology, number_entities, rank_points
from diffbiot.solvers.sparse import take

_FLAT = 1e-6
"""An element thinner than this, relative to its length, is flat."""
_PERIODIC_TO = 1e-9  # of the cell's size


def place(points: Float[np.ndarray, "*point 3"]) -> str:
    """The middle of some points, for a message."""
    return "({:.6g}, {:.6g}, {:.6g})".format(*points.reshape(-1, 3).mean(axis=0))


def check_three_dimensional(points: Points) -> None:
    extents = np.ptp(points, axis=0)
    if extents.min() <= 1e-12 * extents.max():
        raise MeshError(TWO_DIMENSIONAL)


def mirrored(element: Element, elements: Elements) -> Elements:
    """The same elements with the opposite orientation."""
    nodes = element.nodes
    return elements[:, (nodes[:, None, [1, 0, 2]] == nodes).all(axis=-1).argmax(axis=1)]


def check_elements(
    element: Element, points: Points, elements: Elements, chosen: Int[np.ndarray, " chosen"]
) -> None:
    """Refuse any of the chosen elements that is flat or inverted, anywhere inside."""
    ratios = jacobian_ratios(element, points, elements[chosen], tolerance=1)
    is_flat = np.abs(shape_qualities(element, points, elements[chosen])) < _FLAT
    for faulty, fault in (
        (chosen[is_flat], "flat (degenerate), with no volume at a corner or at all"),
        (chosen[ratios <= 0], "inverted: the Jacobian changes sign inside"),
    ):
        if len(faulty):
            raise MeshError(
                f"{len(faulty)} element(s) are {fault}. The first is element {faulty[0]}, "
                f"counting from 0, near {place(points[elements[faulty[0]]])}. "
                "Remesh there, more finely where walls are curved."
            )


def unshared_faces(
    points: Points, topology: Topology, among: Bool[np.ndarray, "element face"]
) -> Bool[np.ndarray, "element face"]:
    """Which of the given faces have no partner among them. Partners must lie on opposite sides."""
    element, face = np.nonzero(among)
    corners = topology.elements[element[:, None], np.array(topology.element.faces)[face]]
    numbers = number_entities(topology, corners)
    first, second = face_pairs(numbers)

    # Two elements on opposite sides of a face run round it in opposite senses.
    keys = rank_points(topology)[corners]
    lowest, rows = keys.argmin(axis=1), np.arange(len(keys))
    sense = keys[rows, lowest - 1] < keys[rows, (lowest + 1) % keys.shape[1]]
    counts = np.bincount(numbers)[numbers]
    clashes = np.flatnonzero((sense[first] == sense[second]) | (counts[first] > 2))
    if len(clashes):
        one, other = first[clashes[0]], second[clashes[0]]
        is_inside = set(corners[one]) == set(corners[other])
        numbered = element // (column_size(topology.element) if topology.is_planar else 1)
        raise MeshError(
            f"Elements overlap at {len(clashes)} face(s): two neighbours lie on the same side of "
            f"the face that they share. The first are elements {numbered[one]} and "
            f"{numbered[other]}, counting from 0, near {place(points[corners[one]])}. "
            + (
                "One of them is inverted or listed twice; remesh there."
                if is_inside
                else "They overlap across the periodic boundary, so check the lattice."
            )
        )
    unshared = np.zeros_like(among)
    unshared[element, face] = counts == 1
    if topology.element.order == 2:
        nodes = topology.elements[element[:, None], topology.element.face_nodes[face]]
        ours, theirs = (
            np.sort(topology.originals[nodes[side]], axis=1) for side in (first, second)
        )
        differ = (ours != theirs).any(axis=1)
        for side in (first[differ], second[differ]):
            unshared[element[side], face[side]] = True
    return unshared


class MeshChecks(eqx.Module):
    """The tests that every moved cell must pass."""

    domain: Domain
    originals: Int[Array, " point"]
    shifts: Float[Array, "point 3"]

    def __init__(self, topology: Topology, chosen: Any = slice(None)) -> None:
        self.domain = Domain(topology.element, topology.elements[chosen], degree=1)
        self.originals = jax.device_put(topology.originals.astype(np.int32))
        self.shifts = jax.device_put(topology.shifts.astype(float))

    def is_periodic(self, points: Array, lattice: Array, size: Array) -> Bool[Array, ""]:
        """Whether paired points differ by whole periods. Velocities are tested alike."""
        gaps = points - take(points, self.originals) - self.shifts @ lattice
        return jnp.abs(gaps).max() <= _PERIODIC_TO * size + 1e-14 * jnp.abs(points).max()

    def is_upright(self, cell: Cell) -> Bool[Array, ""]:
        """Whether the Jacobian is positive everywhere inside every element.

        The test is conservative. It never accepts an inverted element, but it may reject a valid
        one that is nearly flat.
        """

        def least(nodes: Array) -> Array:
            bounds = jacobian_bounds(self.domain.geometry, take(cell.points, nodes), halvings=1)
            return jnp.min(bounds)

        return jnp.all(lax.map(least, self.domain.nodes) > 0)

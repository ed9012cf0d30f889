"""From curved elements to a `Cell`: check that they follow the shape, mirror them and join them."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from jaxtyping import Bool, Int
from scipy.spatial import KDTree

from diffbiot import checks
from diffbiot.errors import InputError, warn
from diffbiot.fem.elements import TETRA, TETRA10
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.connectivity import components
from diffbiot.geometry.elements import element_volumes
from diffbiot.geometry.make import make_cell
from diffbiot.geometry.voxels import FLUID, SOLID
from diffbiot.mesher.curving import Nodes
from diffbiot.mesher.mesh import (
    EDGES,
    FACES,
    Points,
    Surface,
    check_element_count,
    linearize,
    volumes,
)

_REFLECTED = [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]

_DEEPEST = 0.04
"""How far an element may reach across the wall, as a part of its longest edge."""
_VOLUME_ERROR = 0.003


def checked_resolution_and_size(resolution: int, size: float) -> tuple[int, float]:
    """The two options that every meshed cell takes."""
    return checks.whole("resolution", resolution, most=16), checks.positive("size", size)


def weld(points: Points) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, " point"]]:
    """One of each group of coincident points of the unit cell, and each point's group."""
    pairs = KDTree(points, balanced_tree=False).query_pairs(1e-9, output_type="ndarray")
    groups = components(len(points), *pairs.T)
    return np.unique(groups, return_index=True)[1], groups


def cell_from_octant(nodes: Nodes, is_fluid: Bool[np.ndarray, " element"], size: float) -> Cell:
    """Mirror a mesh of [0, ½]³ about its origin, which becomes the cell's centre."""
    check_element_count(8 * len(nodes))
    copies = [0.5 + nodes * signs for signs in product((1, -1), repeat=3)]
    return cell_from_nodes(np.concatenate(copies), np.tile(is_fluid, 8), size)


def cell_from_nodes(nodes: Nodes, is_fluid: Bool[np.ndarray, " element"], size: float) -> Cell:
    """Join the elements of the unit cell, and scale it."""
    nodes = nodes - np.floor(nodes[:, :4].mean(axis=1, keepdims=True))
    nodes = np.where(volumes(nodes[:, :4])[:, None, None] > 0, nodes, nodes[:, _REFLECTED])
    kept, groups = weld(nodes.reshape(-1, 3))
    points = nodes.reshape(-1, 3)[kept]
    points = np.where(np.abs(points - np.rint(points)) < 1e-10, np.abs(np.rint(points)), points)
    regions = np.where(is_fluid, FLUID, SOLID)
    return labelled_cell(size * points, groups.reshape(-1, 10), regions, size * np.eye(3))


def labelled_cell(
    points: Points, elements: np.ndarray, regions: np.ndarray, lattice: np.ndarray
) -> Cell:
    fluid, names = [FLUID] if FLUID in regions else [], {"solid": SOLID, "fluid": FLUID}
    return make_cell(points, elements, regions, fluid=fluid, lattice=lattice, names=names)


def even_samples(count: int) -> Points:
    """Points spread evenly over the unit cube, and in line with no grid."""
    return (0.5 + np.outer(np.arange(count), 1.22074408460576 ** -np.arange(1, 4))) % 1


def check_resolved(
    nodes: Nodes, is_fluid: Bool[np.ndarray, " element"], walls: Sequence[Surface]
) -> None:
    """Raise if the mesh lacks a phase. Warn if it strays from the wall or its volume is off."""
    if is_fluid.all() or not is_fluid.any():
        raise InputError(
            f"The mesh has no {'solid' if is_fluid.all() else 'fluid'}. The function must be "
            "negative in the fluid and positive in the solid; if it is, raise the resolution."
        )
    depth, point = _deepest_trespass(nodes, is_fluid, walls)
    if depth > _DEEPEST:
        _warn_of_fault(
            "misses a detail of the wall near ({:.2f}, {:.2f}, {:.2f})".format(*point % 1)
        )
    else:
        wanted = np.mean(np.min([wall(even_samples(2**16)) for wall in walls], axis=0) < 0)
        check_porosity(nodes, is_fluid, float(wanted))


def check_porosity(nodes: Nodes, is_fluid: Bool[np.ndarray, " element"], wanted: float) -> None:
    """Where elements are too coarse to follow the wall they flatten it, and change the volume."""
    sizes = element_volumes(
        TETRA10, nodes.reshape(-1, 3), np.arange(10 * len(nodes)).reshape(-1, 10)
    )
    porosity = sizes[is_fluid].sum() / sizes.sum()
    if abs(porosity - wanted) > _VOLUME_ERROR:
        _warn_of_fault(f"has a porosity of {porosity:.3f} where the shape has {wanted:.3f}")


def _warn_of_fault(fault: str) -> None:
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

"""A finer mesh of exactly the same shape."""

from dataclasses import replace
from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Float, Int

from diffbiot.errors import InputError
from diffbiot.fem.elements import Element
from diffbiot.geometry.arguments import check_one_cell
from diffbiot.geometry.cell import Cell, check_not_traced, topology_of
from diffbiot.geometry.planar import QUARTERS, base_nodes, columns, section, section_values
from diffbiot.geometry.subdivision import DIAGONALS, children, in_parent
from diffbiot.geometry.topology import Topology, number_nodes, number_rows, rank_points

_MOST_ELEMENTS = 8_000_000


def refine_cell(cell: Cell) -> Cell:
    """The same shape with every edge halved, and so with eight times the elements.

    Element `e` becomes elements `8 e` to `8 e + 7`. A two-dimensional cell stays one layer, and
    gets four times the elements. The result may have up to 8,000,000 elements.
    This function cannot be differentiated or traced.
    """
    check_one_cell(cell)
    check_not_traced(cell, "refine_cell")
    count = (4 if cell.is_planar else 8) * len(cell.elements)
    if count > _MOST_ELEMENTS:
        raise InputError(
            f"The refined cell would have {count:,} elements, and the limit is "
            f"{_MOST_ELEMENTS:,}. Start from a coarser mesh."
        )
    return refine(cell)


def refine(cell: Cell, *, like: Cell | None = None) -> Cell:
    """`refine_cell` without its checks.

    Periodic pairs follow from the topology, so no deformation can confuse them. Given `like`,
    another shape of the same mesh, the result has the topology of `refine(like)`.
    """
    if cell.is_planar:
        return _refine_in_plane(cell)
    coarse, lattice = topology_of(cell), np.asarray(cell.lattice)
    element, nodes = coarse.element, np.asarray(cell.points)[coarse.elements]
    ways = _ways(like or cell)
    fine = _split(coarse, ways.tobytes())
    points = np.empty((len(fine.originals), 3))
    points[fine.elements] = _in_children(element, ways, nodes)
    points = points[fine.originals] + fine.shifts @ lattice
    return Cell(jax.device_put(points), cell.lattice, fine)


def _in_children(
    element: Element, ways: Int[np.ndarray, " parent"], values: Float[np.ndarray, "parent node n"]
) -> Float[np.ndarray, "child node n"]:
    found = np.empty((len(ways), 8 * element.size, values.shape[-1]))
    for way, places in enumerate(in_parent(element, element.nodes)):
        found[ways == way] = element.values(places.reshape(-1, 3)) @ values[ways == way]
    return found.reshape(-1, *values.shape[1:])


@lru_cache(maxsize=1)  # An optimization refines many shapes of one mesh.
def _split(coarse: Topology, ways: bytes) -> Topology:
    element, chosen = coarse.element, np.frombuffer(ways, dtype=int)
    halved = _with_nodes_of(element.of_order(2), coarse)
    corners = halved.elements[np.arange(len(chosen))[:, None, None], children(element)[chosen]]
    regions = np.repeat(coarse.regions, 8)
    fine = replace(
        halved,
        element=element.of_order(1),
        elements=corners.reshape(len(regions), -1),
        regions=regions,
    )
    return _with_nodes_of(element, fine) if element.order == 2 else fine


def _refine_in_plane(cell: Cell) -> Cell:
    """Quarter each polygon of the section, and sweep the quarters."""
    coarse, lattice = topology_of(cell), np.asarray(cell.lattice)
    element, linear, quadratic = coarse.element, *map(coarse.element.of_order, (1, 2))
    halved = _with_nodes_of(quadratic, replace(coarse, is_planar=False))
    quarters = QUARTERS[len(base_nodes(linear))]
    polygons = section(halved)[:, quarters].reshape(-1, quarters.shape[1])
    nodes, levels = columns(linear, rank_points(halved)[polygons])
    corners = np.take_along_axis(polygons[:, None], nodes, axis=2) + levels // 2 * len(
        halved.shifts
    )
    two_layers = replace(
        halved,
        element=linear,
        elements=corners.reshape(-1, linear.size),
        regions=np.repeat(coarse.regions, 4),
        originals=np.tile(halved.originals, 2),
        shifts=np.vstack([halved.shifts, halved.shifts + np.array([0, 0, 1])]),
    )
    fine = replace(_with_nodes_of(element, two_layers), is_planar=True)

    parents = np.asarray(cell.points)[section(coarse)]
    places = quadratic.nodes[base_nodes(quadratic), :2][quarters]
    places = section_values(linear, element.nodes[base_nodes(element), :2]) @ places
    bases = section_values(element, places.reshape(-1, 2)) @ parents
    nodes, levels = columns(element, rank_points(halved)[polygons])
    bases = bases.reshape(len(polygons), -1, 3)[np.arange(len(polygons))[:, None, None], nodes]
    points = np.empty((len(fine.originals), 3))
    points[fine.elements.reshape(nodes.shape)] = bases + levels[..., None] / 2 * lattice[2]
    points = points[fine.originals] + fine.shifts @ lattice
    return Cell(jax.device_put(points), cell.lattice, fine)


def _ways(cell: Cell) -> Int[np.ndarray, " element"]:
    """How each element is split: a tetrahedron along its shortest inner diagonal."""
    element, nodes = topology_of(cell).element, np.asarray(cell.points)[cell.elements]
    if not element.is_simplex:
        return np.zeros(len(nodes), dtype=int)
    start, end = (element.values(element.of_order(2).nodes[side]) for side in DIAGONALS.T)
    lengths = np.linalg.norm((end - start) @ nodes, axis=-1)
    # Rounding must not break ties, or the mesh would depend on the unit of length.
    return (lengths <= (1 + 1e-9) * lengths.min(axis=1, keepdims=True)).argmax(axis=1)


def _with_nodes_of(element: Element, topology: Topology) -> Topology:
    """The topology whose points are the nodes of `element` on the corners of `topology`."""
    classes = number_nodes(topology, element)
    corner_shifts = topology.shifts[topology.elements[:, : len(element.corners)]]
    # Copies of a node differ in the mean shift of its corners, by just their own shift.
    eighths = np.rint(8 * element.of_order(1).values(element.nodes)).astype(int) @ corner_shifts
    classes, eighths = classes.ravel(), eighths.reshape(-1, 3)
    numbers = number_rows(np.column_stack([classes, eighths]))
    sample = np.empty(numbers.max() + 1, dtype=int)
    sample[numbers] = np.arange(len(numbers))
    classes, eighths = classes[sample], eighths[sample]
    originals = np.searchsorted(classes, classes)
    return replace(
        topology,
        element=element,
        elements=numbers.reshape(-1, element.size),
        originals=originals,
        shifts=(eighths - eighths[originals]) // 8,
    )

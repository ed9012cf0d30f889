"""Periodic numbering of the nodes and faces of a cell's elements."""

import numpy as np
from jaxtyping import Int

from diffbiot.fem.elements import Element
from diffbiot.geometry.topology import Topology

_SHIFT_RADIX = 32
_SHIFT_SPAN = _SHIFT_RADIX**3


def number_rows(rows: Int[np.ndarray, "row column"]) -> Int[np.ndarray, " row"]:
    """Give equal rows equal numbers, counted from zero. Much faster than `np.unique(axis=0)`."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (np.diff(rows[order], axis=0) != 0).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers


def number_entities(
    topology: Topology, corners: Int[np.ndarray, "*entity corner"]
) -> Int[np.ndarray, "*entity"]:
    """Number vertices, edges or faces, given by their corners, so that periodic copies agree.

    Corners' originals alone would confuse different edges of a mesh that is one or two elements
    thick, so the key also holds each corner's shift from the first.
    """
    shift = topology.shifts @ _SHIFT_RADIX ** np.arange(3) + _SHIFT_SPAN // 2
    keys = (topology.originals.astype(np.int64) * _SHIFT_SPAN + shift)[corners]
    keys = np.sort(keys.reshape(-1, corners.shape[-1]), axis=1)
    return number_rows(keys - keys[:, :1] % _SHIFT_SPAN).reshape(corners.shape[:-1])


def number_faces(topology: Topology) -> Int[np.ndarray, "element face"]:
    """Each element's faces; two elements that touch, across the boundary too, share a number."""
    return number_entities(topology, topology.elements[:, np.array(topology.element.faces)])


def number_nodes(topology: Topology, element: Element) -> Int[np.ndarray, "element node"]:
    """The nodes of a periodic field made of `element`, whatever the order of the geometry."""
    numbers = np.empty((len(topology.elements), element.size), dtype=np.int64)
    count = 0
    for size in sorted({len(parents) for parents in element.parents}):
        nodes = [node for node, parents in enumerate(element.parents) if len(parents) == size]
        corners = topology.elements[:, np.array([element.parents[node] for node in nodes])]
        numbers[:, nodes] = count + number_entities(topology, corners)
        count = int(numbers[:, nodes].max()) + 1
    return numbers

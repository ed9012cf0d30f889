"""How a reference element splits into eight of half its size."""

from functools import cache

import numpy as np
from jaxtyping import Float, Int

from diffbiot.fem.elements import Element

DIAGONALS = np.array([(6, 8), (4, 9), (5, 7)])
"""The opposite mid-edge nodes of a tetrahedron; its four inner children share one such pair."""
_AROUND_DIAGONAL = ((4, 5, 9, 7), (5, 6, 7, 8), (4, 6, 9, 8))
_AT_CORNERS = ((0, 4, 6, 7), (4, 1, 5, 8), (6, 5, 2, 9), (7, 8, 9, 3))


@cache
def children(element: Element) -> Int[np.ndarray, "way 8 corner"]:
    """The children's corners, as nodes of the quadratic element, for each way of splitting."""
    nodes = element.of_order(2).nodes
    if not element.is_simplex:
        corners = (element.corners[:, None] + element.corners) / 2
        return (corners[:, :, None] == nodes).all(axis=-1).argmax(axis=-1)[None]
    ways = np.array(
        [
            [*_AT_CORNERS, *((*diagonal, ring[i - 1], ring[i]) for i in range(4))]
            for diagonal, ring in zip(DIAGONALS, _AROUND_DIAGONAL, strict=True)
        ]
    )
    inverted = np.linalg.det(nodes[ways[..., 1:]] - nodes[ways[..., :1]]) < 0
    ways[inverted] = ways[inverted][:, [1, 0, 2, 3]]
    return ways


def in_parent(
    element: Element, at: Float[np.ndarray, "point 3"]
) -> Float[np.ndarray, "way 8 point 3"]:
    """Where reference points of each child lie in the parent."""
    return element.of_order(1).values(at) @ element.of_order(2).nodes[children(element)]

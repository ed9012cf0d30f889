"""Tetrahedra from triangles that are swept about an axis."""

import numpy as np
from jaxtyping import Float, Int


def sweep(
    triangles: Int[np.ndarray, "triangle 3"], steps: Int[np.ndarray, " vertex"]
) -> tuple[Int[np.ndarray, " point"], Float[np.ndarray, " point"], Int[np.ndarray, "element 4"]]:
    """Carry each vertex from 0 to 1 in its own number of `steps`: none for one on the axis.

    The vertices advance one at a time, and a step leaves one tetrahedron behind in each triangle
    around its vertex. All triangles see the steps in the same order, so their faces match.
    Returns each point's vertex and its position in the sweep, and the tetrahedra.
    """
    first = np.cumsum(steps + 1) - (steps + 1)
    vertices = np.repeat(np.arange(len(steps)), steps + 1)
    positions = (np.arange(len(vertices)) - first[vertices]) / np.maximum(steps, 1)[vertices]
    tetrahedra = []
    for triangle in triangles:
        front = first[triangle]
        moves = [
            ((step + 0.5) / steps[vertex], vertex, corner)
            for corner, vertex in enumerate(triangle)
            for step in range(steps[vertex])
        ]
        for *_, corner in sorted(moves):
            tetrahedra.append([*front, front[corner] + 1])
            front[corner] += 1
    return vertices, positions, np.array(tetrahedra)

"""Planes through triangles and tetrahedra whose corners carry data, such as a place and a value."""

import numpy as np
from jaxtyping import Float

Triangles = Float[np.ndarray, "triangle 3 column"]

# A simplex whose first so many corners are under a plane gives these triangles. Each of their
# corners is where an edge crosses the plane, or one of the simplex's own.
_SECTION = [
    (1, [(0, 1), (0, 2), (0, 3)]),
    (2, [(0, 2), (0, 3), (1, 3)]),
    (2, [(0, 2), (1, 3), (1, 2)]),
    (3, [(0, 3), (1, 3), (2, 3)]),
]
_UNDER = [
    (1, [(0, 0), (0, 1), (0, 2)]),
    (2, [(0, 0), (1, 1), (1, 2)]),
    (2, [(0, 0), (1, 2), (0, 2)]),
]


def section(data: Float[np.ndarray, "tetrahedron 4 column"], levels: np.ndarray) -> Triangles:
    """Where the tetrahedra meet level zero. The triangles face either way."""
    return np.vstack([_triangles(data, levels, *case)[0] for case in _SECTION])


def under(data: Triangles, levels: Float[np.ndarray, "triangle 3"]) -> Triangles:
    """What lies below level zero, facing as before."""
    kept = [data[(levels < 0).all(axis=1)]]
    for case in _UNDER:
        triangles, order = _triangles(data, levels, *case)
        is_mirrored = (order[:, 1] - order[:, 0]) % 3 == 2
        kept.append(np.where(is_mirrored[:, None, None], triangles[:, ::-1], triangles))
    return np.vstack(kept)


def _triangles(
    data: np.ndarray, levels: np.ndarray, count: int, edges: list[tuple[int, int]]
) -> tuple[Triangles, np.ndarray]:
    """Those of one case, and the order of their simplices' corners from the lowest up."""
    chosen = np.flatnonzero((levels < 0).sum(axis=1) == count)[:, None]
    order = np.argsort(levels[chosen[:, 0]], axis=1)
    low, high = ((chosen, order[:, ends]) for ends in np.transpose(edges))
    rise = levels[high] - levels[low]
    share = np.divide(-levels[low], rise, out=np.zeros_like(rise), where=rise > 0)
    return data[low] + share[..., None] * (data[high] - data[low]), order

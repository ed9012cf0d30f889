"""Surfaces of triangles: their normals for shading, cuts through them, and their simplification."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from diffbiot.geometry.topology import number_rows

_CREASE = np.cos(np.radians(38))

Triangles = Float[np.ndarray, "triangle 3 column"]
"""Triangles whose corners carry data. The first three columns are the place."""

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


@dataclass(frozen=True, eq=False)
class Body:
    """A surface whose vertices are doubled along its creases, so that each has one normal."""

    points: Float[np.ndarray, "vertex 3"]
    normals: Float[np.ndarray, "vertex 3"]
    triangles: Int[np.ndarray, "triangle 3"]
    is_cut: Bool[np.ndarray, " vertex"]
    """Whether a vertex lies where the cell ends, and not on a wall."""
    sources: Int[np.ndarray, " vertex"]
    """Each vertex's number before the doubling."""
    closed: bool
    """False for a surface with open ends, whose inner side can be seen."""


def shaded(
    points: Float[np.ndarray, "point 3"],
    triangles: Int[np.ndarray, "triangle 3"],
    is_cut: Bool[np.ndarray, " triangle"],
    *,
    closed: bool = True,
) -> Body:
    """A body whose normals are smooth across all edges but creases and the cuts' borders."""
    places = points.take(triangles, axis=0)
    sides = np.roll(places, -1, axis=1) - places
    facing = unit(np.cross(sides[:, 0], sides[:, 1]))

    # Corner c starts the side that ends at corner ahead[c]; a side's twin runs the other way.
    corners = np.arange(triangles.size)
    ahead = np.roll(corners.reshape(-1, 3), -1, axis=1).ravel()
    start = triangles.ravel().astype(np.int64)
    keys, wanted = start * len(points) + start[ahead], start[ahead] * len(points) + start
    order = np.argsort(keys)
    twin = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    smooth = (keys[twin] == wanted) & (is_cut[corners // 3] == is_cut[twin // 3])
    across = facing.take(twin.reshape(-1, 3) // 3, axis=0)
    smooth &= np.einsum("td,tcd->tc", facing, across).ravel() > _CREASE
    links = (np.ones(smooth.sum(), dtype=bool), (corners[smooth], ahead[twin[smooth]]))
    count, vertices = connected_components(coo_array(links, shape=(len(keys),) * 2), directed=False)

    sides = unit(sides)
    angles = np.arccos(-np.einsum("tcd,tcd->tc", sides, np.roll(sides, 1, axis=1)).clip(-1, 1))
    normals = _sums(vertices, (angles[..., None] * facing[:, None]).reshape(-1, 3), count)
    corner = np.empty(count, dtype=int)
    corner[vertices] = corners
    sources = start[corner]
    return Body(
        points[sources],
        unit(normals),
        vertices.reshape(-1, 3),
        is_cut[corner // 3],
        sources,
        closed,
    )


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors scaled to length one. Zero vectors stay zero."""
    lengths = np.sqrt(np.einsum("...d,...d->...", vectors, vectors))[..., None]
    return vectors / np.where(lengths > 0, lengths, 1)


def _sums(groups: Int[np.ndarray, " row"], rows: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.bincount(groups, column, count) for column in rows.T]).astype(float)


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
    """The triangles of one case, and the order of their simplices' corners from the lowest up."""
    chosen = np.flatnonzero((levels < 0).sum(axis=1) == count)[:, None]
    order = np.argsort(levels[chosen[:, 0]], axis=1)
    low, high = ((chosen, order[:, ends]) for ends in np.transpose(edges))
    rise = levels[high] - levels[low]
    share = np.divide(-levels[low], rise, out=np.zeros_like(rise), where=rise > 0)
    return data[low] + share[..., None] * (data[high] - data[low]), order


class Corner(NamedTuple):
    """The corner that a cut removes: all that lies above each of three planes."""

    apex: Float[np.ndarray, "3"]
    normals: Float[np.ndarray, "3 3"]

    def levels(self, data: np.ndarray, plane: int) -> np.ndarray:
        """Heights over one plane, of data whose first three columns are places."""
        return (data[..., :3] - self.apex) @ self.normals[plane]


def without_corner(data: Triangles, corner: Corner) -> Triangles:
    """A surface with the corner taken out, and left open."""
    kept = []
    for plane in range(3):
        levels = corner.levels(data, plane)
        kept.append(under(data, levels))
        data = under(data, -levels)
    return np.vstack(kept)


def corner_face(data: Triangles, corner: Corner, plane: int) -> Triangles:
    """The part of a plane's section that borders the corner, facing into it."""
    for other in {0, 1, 2} - {plane}:
        data = under(data, -corner.levels(data, other))
    first, second = (data[:, 1:, :3] - data[:, :1, :3]).swapaxes(0, 1)
    is_mirrored = np.cross(first, second) @ corner.normals[plane] < 0
    return np.where(is_mirrored[:, None, None], data[:, ::-1], data)


def simplified(body: Body, limit: int) -> Body:
    """The body itself if it is small, or else with the vertices in each box of a grid merged."""
    coarse, boxes = body, 0.6 * np.sqrt(limit)
    while (excess := len(coarse.triangles) / limit) > 1:
        boxes *= 1 if coarse is body else np.clip(1 / np.sqrt(excess), 0.5, 0.9)
        coarse = _merged(body, np.ptp(body.points, axis=0).max() / boxes)
    return coarse


def _merged(body: Body, spacing: float) -> Body:
    box = number_rows(np.rint((body.points - body.points.min(axis=0)) / spacing).astype(int))
    centres = _sums(box, body.points, box.max() + 1) / np.bincount(box)[:, None]
    corners = body.triangles[(box[body.triangles] != box[np.roll(body.triangles, 1, 1)]).all(1)]
    # Walls and cuts that meet share a place, but keep their own normals and colours.
    facing = np.rint(0.9 * body.normals).astype(int) * body.is_cut[:, None]
    kind = number_rows(np.column_stack([box, facing, body.is_cut]))
    normals = unit(_sums(kind, body.normals, kind.max() + 1))
    _, first, triangles = np.unique(kind[corners], return_index=True, return_inverse=True)
    kept = corners.ravel()[first]
    return Body(
        centres[box[kept]],
        normals[kind[kept]],
        triangles.reshape(-1, 3),
        body.is_cut[kept],
        body.sources[kept],
        body.closed,
    )

"""Triangles made ready for shading."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

_CREASE = np.cos(np.radians(38))


@dataclass(frozen=True, eq=False)
class Body:
    """A surface whose vertices are doubled along its creases, so that each has one normal."""

    points: Float[np.ndarray, "vertex 3"]
    normals: Float[np.ndarray, "vertex 3"]
    triangles: Int[np.ndarray, "triangle 3"]
    is_cut: Bool[np.ndarray, " vertex"]
    """Whether it lies where the cell ends, and not on a wall."""
    sources: Int[np.ndarray, " vertex"]
    """Its number before the doubling."""
    closed: bool


def shaded(
    points: Float[np.ndarray, "point 3"],
    triangles: Int[np.ndarray, "triangle 3"],
    is_cut: Bool[np.ndarray, " triangle"],
    *,
    closed: bool = True,
) -> Body:
    """Smooth across every edge but the creases and the borders of the cuts."""
    sides = np.roll(points[triangles], -1, axis=1) - points[triangles]
    facing = unit(np.cross(sides[:, 0], sides[:, 1]))

    # Corner c starts the side that ends at corner ahead[c]; a side's twin runs the other way.
    corners = np.arange(triangles.size)
    ahead = np.roll(corners.reshape(-1, 3), -1, axis=1).ravel()
    start = triangles.ravel().astype(np.int64)
    keys, wanted = start * len(points) + start[ahead], start[ahead] * len(points) + start
    order = np.argsort(keys)
    twin = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    smooth = (keys[twin] == wanted) & (is_cut[corners // 3] == is_cut[twin // 3])
    smooth &= np.einsum("cd,cd->c", facing[corners // 3], facing[twin // 3]) > _CREASE
    links = (np.ones(smooth.sum(), dtype=bool), (corners[smooth], ahead[twin[smooth]]))
    count, vertices = connected_components(coo_array(links, shape=(len(keys),) * 2), directed=False)

    sides = unit(sides)
    angles = np.arccos(-np.einsum("tcd,tcd->tc", sides, np.roll(sides, 1, axis=1)).clip(-1, 1))
    normals = sums(vertices, (angles[..., None] * facing[:, None]).reshape(-1, 3), count)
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
    """Of length one, or zero."""
    lengths = np.sqrt(np.einsum("...d,...d->...", vectors, vectors))[..., None]
    return vectors / np.where(lengths > 0, lengths, 1)


def sums(groups: Int[np.ndarray, " row"], rows: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.bincount(groups, column, count) for column in rows.T]).astype(float)

"""Which voxels of a grid lie inside a surface of triangles, and whether a surface is closed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from diffbiot.errors import MeshError
from diffbiot.geometry.connectivity import components
from diffbiot.geometry.elements import Points, ball_hits
from diffbiot.geometry.topology import number_rows
from diffbiot.geometry.validation import place

Triangles = Int[np.ndarray, "triangle 3"]

_OFF_CENTRE = 1e-4 * np.sqrt([1, 2, 3])
"""A wall through voxels' centres would leave their sides to rounding, and come out ragged."""
_GAP = 1e-5  # of the surface's size: a narrower crack is rounding
_AT_ONCE = 1_000_000


class Closed(NamedTuple):
    points: Points
    triangles: Triangles
    is_oriented: bool
    """Whether neighbouring triangles all face the same way."""


def winding_numbers(
    corners: Float[np.ndarray, "triangle 3 3"], shape: tuple[int, ...]
) -> Int[np.ndarray, "x y z"]:
    """How many times a closed surface and its periodic copies enclose each voxel's centre.

    The corners are in voxels, from the grid's corner. Each plane of centres cuts the triangles into
    segments, and each ray along z crosses some of those. All intervals are half open, and an edge
    is cut by the same arithmetic in both its triangles, so a ray through an edge or a vertex is
    counted exactly once.
    """
    corners = corners - 0.5 + _OFF_CENTRE
    steps = np.zeros(shape, dtype=np.int16)
    for triangle, i in _whole_between(corners[..., 0].min(axis=1), corners[..., 0].max(axis=1)):
        own, rows = corners[triangle], np.arange(len(i))
        is_past = own[..., 0] > i[:, None]
        ends = []
        for turn in (1, -1):  # the edge that runs towards +x, and the one that runs back
            before = (~is_past & np.roll(is_past, -turn, axis=1)).argmax(axis=1)
            a, b = own[rows, before], own[rows, (before + turn) % 3]
            ends.append(a[:, 1:] + ((i - a[:, 0]) / (b - a)[:, 0])[:, None] * (b - a)[:, 1:])
        (y, z), (last_y, last_z) = ends[0].T, ends[1].T
        for segment, j in _whole_between(np.minimum(y, last_y), np.maximum(y, last_y)):
            run = (last_y - y)[segment]
            heights = z[segment] + (j - y[segment]) / run * (last_z - z)[segment]
            period, k = np.divmod(np.ceil(heights).astype(int), shape[2])
            ray, signs = (i[segment] % shape[0], j % shape[1]), -np.sign(run).astype(np.int16)
            np.add.at(steps, (*ray, k), signs)
            np.add.at(steps, (*ray, 0 * k), (-signs * period).astype(np.int16))
    return np.cumsum(steps, axis=2, out=steps)


def _whole_between(low: np.ndarray, high: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In batches, each whole number from a `low` to under its `high`, and whose it is."""
    first = np.ceil(low).astype(int)
    counts = np.ceil(high).astype(int) - first
    cuts = np.searchsorted(np.cumsum(counts), np.arange(_AT_ONCE, counts.sum(), _AT_ONCE))
    for own in np.split(np.arange(len(counts)), cuts):
        owners = np.repeat(own, counts[own])
        starts = np.repeat(np.cumsum(counts[own]) - counts[own], counts[own])
        yield owners, first[owners] + np.arange(len(owners)) - starts


def closed_surface(corners: Float[np.ndarray, "triangle 3 3"]) -> Closed:
    """Join loose triangles, and mend what rounding and exporters leave. Refuse an open surface."""
    numbers = number_rows(corners.reshape(-1, 3))
    points, triangles = np.empty((numbers.max() + 1, 3)), numbers.reshape(-1, 3)
    points[numbers] = corners.reshape(-1, 3)
    gap = max(_GAP * np.ptp(points, axis=0).max(), 2e-7 * np.abs(points).max())
    rim, is_oriented = _rim(triangles)
    for mend in (_without_repeats, _welded, _with_slivers):
        if len(rim):
            mended = mend(points, triangles, rim, gap)
            left, is_still_oriented = _rim(mended)
            if len(left) < len(rim):
                triangles, rim, is_oriented = mended, left, is_still_oriented
    if len(rim):
        raise MeshError(
            f"The surface is not closed, so it has no inside: {len(rim):,} edges lack a neighbour, "
            f"as the one at {place(points[rim[0]].mean(axis=0))}. Export the solid as one "
            "watertight body, with its cut faces, or fill the holes in a mesh editor."
        )
    return Closed(points, triangles, is_oriented)


def _rim(triangles: Triangles) -> tuple[Int[np.ndarray, "edge 2"], bool]:
    """The edges that an odd number of triangles share, and whether all run as often each way."""
    edges = np.column_stack([triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()])
    numbers = number_rows(np.sort(edges, axis=1))
    excess = np.bincount(numbers, np.sign(edges[:, 1] - edges[:, 0]))
    one_each = np.unique(numbers, return_index=True)[1]
    return edges[one_each[excess % 2 == 1]], not excess.any()


def _without_repeats(
    points: Points, triangles: Triangles, rim: np.ndarray, gap: float
) -> Triangles:
    turned = (triangles.argmin(axis=1)[:, None] + np.arange(3)) % 3
    numbers = number_rows(np.take_along_axis(triangles, turned, axis=1))
    return triangles[np.unique(numbers, return_index=True)[1]]


def _welded(points: Points, triangles: Triangles, rim: np.ndarray, gap: float) -> Triangles:
    loose = np.unique(rim)
    pairs = loose[KDTree(points[loose]).query_pairs(gap, output_type="ndarray")]
    groups = components(len(points), *pairs.T)
    return np.unique(groups, return_index=True)[1][groups][triangles]


def _with_slivers(points: Points, triangles: Triangles, rim: np.ndarray, gap: float) -> Triangles:
    """Where vertices lie on a neighbour's edge, add the flat triangles that join them to it."""
    loose, (starts, ends) = np.unique(rim), points[rim.T]
    lengths = np.linalg.norm(ends - starts, axis=1)
    edge, near = ball_hits(KDTree(points[loose]).query_ball_point((starts + ends) / 2, lengths / 2))
    ways, offsets = ((ends - starts) / lengths[:, None])[edge], points[loose[near]] - starts[edge]
    along = (ways * offsets).sum(axis=1)
    is_on = np.linalg.norm(np.cross(ways, offsets), axis=1) <= gap
    is_on &= (along > gap) & (along < lengths[edge] - gap)
    order = np.flatnonzero(is_on)[np.lexsort((along[is_on], edge[is_on]))]
    edge, vertices = edge[order], loose[near[order]]
    following = np.where(np.diff(edge, append=-1) == 0, np.roll(vertices, -1), rim[edge, 1])
    return np.vstack([triangles, np.column_stack([rim[edge, 0], vertices, following])])

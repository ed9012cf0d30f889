"""A z-buffer in NumPy. Points are (column, row, height), in pixels, and higher is nearer."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_BATCH = 1_000_000
"""Pixels handled at once, which bounds the memory however many triangles overlap."""


class Hits(NamedTuple):
    """The pixels that triangles cover, each with its nearest triangle."""

    pixels: Int[np.ndarray, " hit"]
    """Indices into the flattened image."""
    triangles: Int[np.ndarray, " hit"]
    heights: Float[np.ndarray, " hit"]


def twice_area(corners: Float[np.ndarray, "triangle 3 3"]) -> Float[np.ndarray, " triangle"]:
    """On the screen; positive for a triangle that faces the viewer."""
    first, second = (corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def planes(
    corners: Float[np.ndarray, "triangle 3 3"], values: Float[np.ndarray, "triangle 3"]
) -> Float[np.ndarray, "3 triangle"]:
    """The a, b and c with which a·column + b·row + c interpolates values at the corners."""
    (x1, x2), (y1, y2), _ = (corners[:, 1:] - corners[:, :1]).T
    v1, v2 = (values[:, 1:] - values[:, :1]).T
    area = x1 * y2 - x2 * y1
    area = np.where(area == 0, np.inf, area)
    a, b = (v1 * y2 - v2 * y1) / area, (v2 * x1 - v1 * x2) / area
    return np.array([a, b, values[:, 0] - a * corners[:, 0, 0] - b * corners[:, 0, 1]])


def interpolate(corners: np.ndarray, values: np.ndarray, hits: Hits, size: int) -> np.ndarray:
    """Values given at each triangle's corners, at the hits."""
    a, b, c = planes(corners, values).take(hits.triangles, axis=1)
    row, column = np.divmod(hits.pixels, size)
    return a * column + b * row + c


def rasterize(
    corners: Float[np.ndarray, "triangle 3 3"],
    size: int,
    ceiling: Float[np.ndarray, " pixel"] | None = None,
) -> Hits:
    """The nearest triangle at each pixel of a square image, of those not above `ceiling` there."""
    nearest, owner = np.full(size * size, -np.inf), np.full(size * size, -1)
    a, b, c = planes(corners, corners[..., 2])
    boxes = np.prod(np.ptp(corners[..., :2], axis=1).clip(max=size) + 1, axis=1)
    drawn = np.flatnonzero(twice_area(corners))
    batch = np.cumsum(boxes[drawn]) // _BATCH
    for chosen in np.split(drawn, np.flatnonzero(np.diff(batch)) + 1):
        triangle, row, left, right = _spans(corners[chosen], size)
        triangle = chosen[triangle]
        span, column = ranges(left, right)
        heights = a[triangle][span] * column + (b[triangle] * row + c[triangle])[span]
        pixels = (row * size)[span] + column
        if ceiling is not None:
            kept = heights <= ceiling[pixels]
            span, pixels, heights = span[kept], pixels[kept], heights[kept]
        np.maximum.at(nearest, pixels, heights)
        won = heights == nearest[pixels]
        owner[pixels[won]] = triangle[span[won]]
    pixels = np.flatnonzero(owner >= 0)
    return Hits(pixels, owner[pixels], nearest[pixels])


def ranges(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every `range(start[i], stop[i])` end to end: each entry's i, and the entry."""
    counts = np.maximum(stop - start, 0)
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) + (stop - np.cumsum(counts))[index]


def _spans(corners: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """For each row that a triangle crosses: the triangle, the row, and its range of columns."""

    def pixel(at: np.ndarray) -> np.ndarray:
        return np.ceil(at).clip(0, size).astype(int)

    def crossing(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        # Two triangles compute their common edge alike, so no pixel falls between them.
        return low[0] + (row - low[1]) / (high[1] - low[1]) * (high[0] - low[0])

    order = np.argsort(corners[..., 1], axis=1)
    ordered = np.take_along_axis(corners[..., :2], order[..., None], axis=1).transpose(1, 2, 0)
    triangle, row = ranges(pixel(ordered[0, 1]), pixel(ordered[2, 1]))
    low, middle, high = ordered.take(triangle, axis=2)
    below = row < middle[1]
    long = crossing(low, high)
    short = crossing(np.where(below, low, middle), np.where(below, middle, high))
    return triangle, row, pixel(np.minimum(long, short)), pixel(np.maximum(long, short))

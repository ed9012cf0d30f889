"""3D pictures without OpenGL: a parallel camera and a z-buffer, in NumPy.

On the screen a point is (column, row, height), in pixels, and a greater height is nearer. A
`Picture` collects bodies pixel by pixel, then lights them, outlines them and draws lines on top.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from scipy.ndimage import distance_transform_edt, uniform_filter

from diffbiot.plot.figure import GREY, Paint
from diffbiot.plot.triangles import Body, Corner, Triangles, unit

VIEW = (26.0, 18.0)
"""Azimuth and elevation, in degrees. No two edges of a cube then overlap."""
PIXELS = 1200
"""About twice what a panel takes on a screen: shrinking the image smooths its edges."""

_BATCH = 1_000_000
"""Pixels handled at once, which bounds the memory however many triangles overlap."""

_KEY, _FILL, _GLINT = unit(np.array([[-0.45, 0.65, 0.62], [0.8, -0.1, 0.5], [-0.25, 0.36, 0.9]]))
_COARSE, _SAMPLES = 4, 40
"""Shadows in hollows are found at every so many pixels, from so many neighbours."""


@dataclass(frozen=True, eq=False)
class Camera:
    axes: Float[np.ndarray, "3 3"]
    """The directions right, up and towards the viewer."""
    centre: Float[np.ndarray, "3"]
    width: float
    """The side of the square that it sees, in the scene's units."""
    size: int = PIXELS

    def project(self, points: np.ndarray) -> np.ndarray:
        """Column, row and height, in pixels."""
        middle = (self.size - 1) / 2 * np.array([1, 1, 0])
        return (points - self.centre) @ self.axes.T * (self.size / self.width) + middle


def view_axes(view: tuple[float, float]) -> Float[np.ndarray, "3 3"]:
    azimuth, elevation = np.radians(view)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    eye = np.array([*np.cos(elevation) * np.array([right[1], -right[0]]), np.sin(elevation)])
    return np.array([right, np.cross(eye, right), eye])


def framing(
    *scenes: Float[np.ndarray, "point 3"], view: tuple[float, float] = VIEW
) -> list[Camera]:
    """A camera centred on each set of points, all with one direction and one scale."""
    axes = view_axes(view)
    low, high = np.array([[f(p @ axes.T, axis=0) for p in scenes] for f in (np.min, np.max)])
    width = 1.04 * (high - low)[:, :2].max()
    return [Camera(axes, middle @ axes, width) for middle in (low + high) / 2]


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
    """Values given as [..., triangle, corner], at the hits."""
    row, column = (own.astype(float) for own in np.divmod(hits.pixels, size))
    found = np.empty((*values.shape[:-2], len(row)))
    for index in np.ndindex(values.shape[:-2]):
        a, b, c = (own.take(hits.triangles) for own in planes(corners, values[index]))
        found[index] = a * column + b * row + c
    return found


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


class Cutaway(NamedTuple):
    """A removed corner as a camera sees it. Each pixel's line of sight leaves the corner once."""

    normals: Float[np.ndarray, "3 3"]
    ceiling: Float[np.ndarray, " pixel"]
    """The height at which it leaves."""
    plane: Int[np.ndarray, " pixel"]
    """The plane through which it leaves."""


def cutaway(corner: Corner, camera: Camera) -> Cutaway:
    column, row, height = camera.project(corner.apex)
    across, up, out = (corner.normals @ camera.axes.T).T[..., None, None]
    pixels = np.arange(camera.size)
    out = np.maximum(out, 1e-9)
    drops = (across / out * (pixels - column) + up / out * (pixels[:, None] - row)).reshape(3, -1)
    least = drops.min(axis=0)
    plane = np.where(drops[0] == least, 0, np.where(drops[1] == least, 1, 2))  # `argmin` is slow.
    return Cutaway(corner.normals, height - least, plane)


def field_on_cut(
    planes: list[Triangles], cut: Cutaway, camera: Camera
) -> Float[np.ndarray, " pixel"]:
    """The values of the cell's sections, on the plane that each pixel sees."""
    image, missing = np.full(camera.size**2, np.nan), np.ones(camera.size**2, dtype=bool)
    for index, data in enumerate(planes):
        corners = camera.project(data[..., :3])
        hits = rasterize(corners, camera.size)
        own = cut.plane[hits.pixels] == index
        image[hits.pixels[own]] = interpolate(corners, data[..., 3], hits, camera.size)[own]
        missing[hits.pixels[own]] = False
    # Flat pieces stop just short of a curved wall.
    missing = missing.reshape(camera.size, -1)
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return image.reshape(missing.shape)[tuple(np.asarray(nearest))].ravel()


class Picture:
    def __init__(self, camera: Camera) -> None:
        self.camera = camera
        count = camera.size**2
        self.heights = np.full(count, -4.0 * camera.size, dtype=np.float32)
        self.normals = np.zeros((3, count), dtype=np.float32)
        self.colours = np.ones((3, count), dtype=np.float32)
        self.covered = np.zeros(count, dtype=bool)
        self._marks: list[tuple[np.ndarray, np.ndarray, str]] = []

    def add_body(
        self,
        body: Body,
        values: Float[np.ndarray, " vertex"] | Float[np.ndarray, "triangle 3"],
        paint: Paint,
        cut: Cutaway | None = None,
        on_cut: Float[np.ndarray, " pixel"] | None = None,
    ) -> None:
        """Add a body coloured by `paint(values)`. On a cut, the values are `on_cut`, or 1."""
        size, triangles = self.camera.size, body.triangles
        corners = self.camera.project(body.points)[triangles]
        values = values[triangles] if values.ndim == 1 else values
        faces_us = twice_area(corners) > 0
        if body.closed and cut is None:
            corners, triangles, values, faces_us = (
                own[faces_us] for own in (corners, triangles, values, faces_us)
            )
        hits = rasterize(corners, size, None if cut is None else cut.ceiling)
        turned = (body.normals @ self.camera.axes.T).T
        at_corners = np.stack([*(own[triangles] for own in turned), values])
        found = interpolate(corners, at_corners, hits, size)
        normals, values = found[:3].astype(np.float32), found[3]
        pixels, heights = hits.pixels, hits.heights
        inside = np.flatnonzero(~faces_us[hits.triangles])
        if cut is not None and body.closed:
            # To see a closed body from within is to have entered it through the cut.
            heights[inside] = cut.ceiling[pixels[inside]]
            planes = cut.plane[pixels[inside]]
            for own, of_plane in zip(normals, self.camera.axes @ cut.normals.T, strict=True):
                own[inside] = of_plane[planes]
            values[inside] = 1 if on_cut is None else on_cut[pixels[inside]]
        else:
            normals[:, inside] *= -1
        colours = paint(values)
        if not body.closed:
            colours[inside] *= 0.62
        self._keep_nearer(pixels, heights, unit(normals.T).T, colours)

    def add_lines(self, lines: Float[np.ndarray, "line 2 3"], colour: str, radius: float) -> None:
        """Add lines of that radius in pixels. One of no length is a dot."""
        start, end = self.camera.project(lines).swapaxes(0, 1)
        steps = np.ceil(1.5 * np.abs(end - start)[:, :2].max(axis=1)).astype(int) + 1
        line, step = ranges(np.zeros_like(steps), steps)
        along = start[line] + (step / np.maximum(steps - 1, 1)[line])[:, None] * (end - start)[line]
        reach = np.arange(-np.ceil(radius), np.ceil(radius) + 1)
        offsets = np.stack(np.meshgrid(reach, reach), axis=-1).reshape(-1, 2)
        spots = np.rint(along[:, None, :2]) + offsets
        inks = radius + 0.5 - np.sqrt(((spots - along[:, None, :2]) ** 2).sum(axis=-1))
        near = inks > 0
        near &= ((spots >= 0) & (spots < self.camera.size)).all(axis=-1)
        pixels = (spots[near] @ [1, self.camera.size]).astype(int)
        # The allowance keeps a line that lies on a surface in front of it.
        visible = along[np.nonzero(near)[0], 2] + 4 * radius > self.heights[pixels]
        ink = np.zeros(len(self.heights))
        np.maximum.at(ink, pixels[visible], inks[near][visible].clip(max=1))
        self._marks.append((np.flatnonzero(ink), ink[ink > 0, None], colour))

    def image(self, relief: float = 1.0) -> UInt8[np.ndarray, "row column 4"]:
        """The image, lowest row first. Less `relief` keeps colours closer to the colour bar's."""
        size, pixels = self.camera.size, np.flatnonzero(self.covered)
        lights = np.array([_KEY, _FILL, _GLINT], dtype=np.float32)
        key, fill, glint = np.maximum(lights @ self.normals.take(pixels, axis=1), 0)
        light = (0.5 + 0.52 * key + 0.2 * fill) * (self._openness()[pixels] if relief else 1)
        light = 1 + relief * (light - 1)
        light[self._edges()[pixels]] *= 0.42
        # The floor keeps the power from underflowing, which is slow.
        shine = 0.24 * relief * np.maximum(glint, 0.5) ** 48
        image = np.full((size * size, 4), 255, dtype=np.uint8)
        for channel, colour in zip(image.T, self.colours, strict=False):
            channel[pixels] = np.rint(255 * (colour[pixels] * light + shine).clip(0, 1))
        image[:, 3] *= self.covered
        for marked, ink, colour in self._marks:
            under = image[marked, 3:] / 255 * (1 - ink)
            mixed = (under * image[marked, :3] + 255 * ink * to_rgb(colour)) / (under + ink)
            image[marked] = np.rint(np.hstack([mixed, 255 * (under + ink)]))
        return image.reshape(size, size, 4)

    def show(self, axes: Axes, relief: float = 1.0) -> None:
        """Fill a panel, whose coordinates are then the scene's lengths across and up the view."""
        half = self.camera.width / 2
        extent = (-half, half, -half, half)
        axes.imshow(
            self.image(relief), origin="lower", extent=extent, aspect=1, interpolation="hanning"
        )
        axes.set_axis_off()
        is_from_above = self.camera.axes[2, 2] > 0.999  # A cell then fills the corners too.
        corner = np.array([0.0 if is_from_above else 0.06, 0.0])
        for name, direction in zip("xyz", self.camera.axes[:2].T, strict=True):
            ends = np.array([corner, corner + 0.05 * direction]).T
            axes.plot(*ends, color=GREY, lw=0.9, transform=axes.transAxes, clip_on=False)
            if np.hypot(*direction) > 0.1:
                x, y = corner + 0.05 * direction + 0.022 * unit(direction)
                style = {"color": GREY, "size": 8, "ha": "center", "va": "center"}
                axes.text(x, y, name, style, transform=axes.transAxes)

    def _keep_nearer(
        self, pixels: np.ndarray, heights: np.ndarray, normals: np.ndarray, colours: np.ndarray
    ) -> None:
        # Of two surfaces that coincide, the later one shows.
        nearer = heights > self.heights[pixels] - 0.01
        nearer = slice(None) if nearer.all() else nearer
        pixels = pixels[nearer]
        self.covered[pixels] = True
        # NumPy indexes one row at a time several times faster than all at once.
        rows = (self.heights, *self.normals, *self.colours)
        for row, new in zip(rows, (heights, *normals, *colours.T), strict=True):
            row[pixels] = new[nearer]

    def _openness(self) -> Float[np.ndarray, " pixel"]:
        """Ambient occlusion: under 1 where the surroundings rise above a pixel's tangent plane."""
        size = self.camera.size
        heights = self.heights.reshape(size, size)[::_COARSE, ::_COARSE] / _COARSE
        x, y, z = self.normals.reshape(3, size, size)[:, ::_COARSE, ::_COARSE]
        count, reach = len(heights), len(heights) // 10
        around, shade = np.pad(heights, reach, mode="edge"), np.zeros_like(heights)
        for turn in range(1, _SAMPLES + 1):
            # A spiral at the golden angle spreads its samples evenly.
            spot = reach * turn / _SAMPLES * np.exp(2.39996j * turn)
            across, up = round(spot.real), round(spot.imag)
            rise = around[reach + up :, reach + across :][:count, :count] - heights
            distance = np.sqrt(across**2 + up**2 + rise**2 + 1e-6)
            sine = (x * across + y * up + z * rise) / distance
            shade += (sine - 0.15).clip(min=0) / (1 + (distance / (2 * reach)) ** 2)
        shade = uniform_filter(shade / _SAMPLES, 3).repeat(_COARSE, 0).repeat(_COARSE, 1)
        return 1 - 1.1 * uniform_filter(shade[:size, :size], _COARSE).ravel()

    def _edges(self) -> np.ndarray:
        """The pixels on either side of a crease or of a jump in height."""
        size = self.camera.size
        edges = np.zeros(size * size, dtype=bool)
        for axis, step in enumerate((1, size)):
            here, there = self.normals[:, :-step], self.normals[:, step:]
            rise = self.heights[step:] - self.heights[:-step]
            off_plane = np.maximum(*(np.abs(n[axis] + n[2] * rise) for n in (here, there)))
            found = (off_plane > 4) | (np.einsum("dp,dp->p", here, there) < 0.85)
            edges[step:] |= found
            edges[:-step] |= found
        return edges

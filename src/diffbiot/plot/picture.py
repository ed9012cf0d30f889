"""A 3D picture: bodies are collected pixel by pixel, then lit, outlined and overlaid with lines."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, UInt8
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from scipy.ndimage import uniform_filter

from diffbiot.plot.body import Body, unit
from diffbiot.plot.camera import Camera
from diffbiot.plot.cutaway import Cutaway
from diffbiot.plot.figure import GREY
from diffbiot.plot.raster import Hits, interpolate, ranges, rasterize, twice_area

Paint = Callable[[np.ndarray], Float[np.ndarray, "pixel 3"]]
"""From values to colours."""

_KEY, _FILL, _GLINT = unit(np.array([[-0.45, 0.65, 0.62], [0.8, -0.1, 0.5], [-0.25, 0.36, 0.9]]))
_COARSE, _SAMPLES = 4, 40
"""Shadows in hollows are found at every so many pixels, from so many neighbours."""


class Picture:
    def __init__(self, camera: Camera) -> None:
        self.camera = camera
        count = camera.size**2
        self.heights = np.full(count, -4.0 * camera.size, dtype=np.float32)
        self.normals = np.zeros((3, count), dtype=np.float32)
        self.colours = np.ones((count, 3), dtype=np.float32)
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
        normals = np.array([interpolate(corners, own[triangles], hits, size) for own in turned])
        values = interpolate(corners, values, hits, size)
        pixels, heights, inside = hits.pixels, hits.heights, ~faces_us[hits.triangles]
        normals[:, inside] *= -1
        if cut is not None and body.closed:
            # To see a closed body from within is to have entered it through the cut.
            heights[inside] = cut.ceiling[pixels[inside]]
            normals[:, inside] = (self.camera.axes @ cut.normals.T)[:, cut.plane[pixels[inside]]]
            values[inside] = 1 if on_cut is None else on_cut[pixels[inside]]
        colours = paint(values)
        if not body.closed:
            colours[inside] *= 0.62
        self._keep_nearer(Hits(pixels, hits.triangles, heights), unit(normals.T).T, colours)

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
        """With its lowest row first. Less `relief` keeps colours closer to their colour bar's."""
        size, pixels = self.camera.size, np.flatnonzero(self.covered)
        lights = np.array([_KEY, _FILL, _GLINT], dtype=np.float32)
        key, fill, glint = np.maximum(lights @ self.normals[:, pixels], 0)
        light = (0.5 + 0.52 * key + 0.2 * fill) * self._openness()[pixels]
        light = (1 + relief * (light - 1)) * np.where(self._edges()[pixels], 0.42, 1)
        colours = self.colours[pixels] * light[:, None] + (0.24 * relief * glint**48)[:, None]
        image = np.full((size * size, 4), [255, 255, 255, 0], dtype=np.uint8)
        image[pixels, :3], image[pixels, 3] = np.rint(255 * colours.clip(0, 1)), 255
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
        corner = np.array([0.06, 0.0])
        for name, direction in zip("xyz", self.camera.axes[:2].T, strict=True):
            ends = np.array([corner, corner + 0.05 * direction]).T
            axes.plot(*ends, color=GREY, lw=0.9, transform=axes.transAxes, clip_on=False)
            if np.hypot(*direction) > 0.1:
                x, y = corner + 0.05 * direction + 0.022 * unit(direction)
                style = {"color": GREY, "size": 8, "ha": "center", "va": "center"}
                axes.text(x, y, name, style, transform=axes.transAxes)

    def _keep_nearer(self, hits: Hits, normals: np.ndarray, colours: np.ndarray) -> None:
        # Of two surfaces that coincide, the later one shows.
        nearer = hits.heights > self.heights[hits.pixels] - 0.01
        pixels = hits.pixels[nearer]
        self.heights[pixels], self.covered[pixels] = hits.heights[nearer], True
        self.normals[:, pixels], self.colours[pixels] = normals[:, nearer], colours[nearer]

    def _openness(self) -> Float[np.ndarray, " pixel"]:
        """Under one in hollows: where the surroundings rise above a pixel's tangent plane."""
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

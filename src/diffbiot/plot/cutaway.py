"""Cutting away the corner of a block that faces the viewer."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import distance_transform_edt
from scipy.spatial import Delaunay

from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.plot.body import unit
from diffbiot.plot.camera import Camera
from diffbiot.plot.clipping import Triangles, section, under
from diffbiot.plot.parts import origin
from diffbiot.plot.raster import interpolate, rasterize


class Corner(NamedTuple):
    """What lies above all of three planes."""

    apex: Float[np.ndarray, "3"]
    normals: Float[np.ndarray, "3 3"]

    def levels(self, data: np.ndarray, plane: int) -> np.ndarray:
        """Heights over one plane, of data whose first three columns are places."""
        return (data[..., :3] - self.apex) @ self.normals[plane]


class Cutaway(NamedTuple):
    """A corner as a camera sees it. A line of sight leaves it once."""

    normals: Float[np.ndarray, "3 3"]
    ceiling: Float[np.ndarray, " pixel"]
    """The height at which it leaves."""
    plane: Int[np.ndarray, " pixel"]
    """The plane through which it leaves."""


def nearest_corner(cell: Cell, tiles: Sequence[int], eye: Float[np.ndarray, "3"]) -> Corner:
    """Along the lattice, through the centre of a tile in the middle of the block."""
    lattice = np.asarray(cell.lattice)
    normals = unit(np.linalg.inv(lattice).T)
    signs = np.where(normals @ eye < 0, -1, 1)
    # A little off the centre, where many meshes have faces of their own.
    fractions = np.array(tiles) / 2 + signs * (np.array(tiles) % 2 == 0) / 2 - 1e-4 * signs
    return Corner(origin(cell) + fractions @ lattice, normals * signs[:, None])


def cutaway(corner: Corner, camera: Camera) -> Cutaway:
    column, row, height = camera.project(corner.apex)
    across, up, out = (corner.normals @ camera.axes.T).T[..., None, None]
    pixels = np.arange(camera.size)
    drops = (across * (pixels - column) + up * (pixels[:, None] - row)) / np.maximum(out, 1e-9)
    drops = drops.reshape(3, -1)
    return Cutaway(corner.normals, height - drops.min(axis=0), drops.argmin(axis=0))


def sections(
    cell: Cell,
    mask: Bool[np.ndarray, " element"],
    tiles: Sequence[int],
    values: Float[np.ndarray, "element node"],
    corner: Corner,
) -> list[Triangles]:
    """Places and values on each whole plane, linear between neighbouring nodes of an element."""
    topology, points = topology_of(cell), np.asarray(cell.points)
    elements, values = topology.elements[mask], values[mask]
    pieces = Delaunay(topology.element.nodes).simplices
    shifts = np.array(list(product(*map(range, tiles)))) @ np.asarray(cell.lattice)
    planes = []
    for plane, normal in enumerate(corner.normals):
        levels, found = corner.levels(points, plane)[elements], []
        low, high = levels.min(axis=1), levels.max(axis=1)
        for shift in shifts:
            crossed = (low < -shift @ normal) & (-shift @ normal <= high)
            data = np.dstack([points[elements[crossed]] + shift, values[crossed]])
            data = data[:, pieces].reshape(-1, 4, 4)
            found.append(section(data, corner.levels(data, plane)))
        planes.append(np.vstack(found))
    return planes


def field_on_cut(
    planes: list[Triangles], cut: Cutaway, camera: Camera
) -> Float[np.ndarray, " pixel"]:
    """The values of `sections`, on the plane that each pixel sees."""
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


def without_corner(data: Triangles, corner: Corner) -> Triangles:
    """A surface with the corner taken out, and left open."""
    kept = []
    for plane in range(3):
        levels = corner.levels(data, plane)
        kept.append(under(data, levels))
        data = under(data, -levels)
    return np.vstack(kept)


def corner_face(data: Triangles, corner: Corner, plane: int) -> Triangles:
    """The part of one of `sections` that borders the corner, facing into it."""
    for other in {0, 1, 2} - {plane}:
        data = under(data, -corner.levels(data, other))
    first, second = (data[:, 1:, :3] - data[:, :1, :3]).swapaxes(0, 1)
    is_mirrored = np.cross(first, second) @ corner.normals[plane] < 0
    return np.where(is_mirrored[:, None, None], data[:, ::-1], data)

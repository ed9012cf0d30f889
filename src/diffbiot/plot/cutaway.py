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
from diffbiot.plot.parts import origin
from diffbiot.plot.raster import interpolate, rasterize

_CROSSED_EDGES = [
    (1, [(0, 1), (0, 2), (0, 3)]),
    (2, [(0, 2), (0, 3), (1, 3)]),
    (2, [(0, 2), (1, 3), (1, 2)]),
    (3, [(0, 3), (1, 3), (2, 3)]),
]
"""The triangles in which a plane meets a tetrahedron whose first so many corners are under it."""


class Cutaway(NamedTuple):
    """What lies above all of three planes is removed. A line of sight leaves it once."""

    apex: Float[np.ndarray, "3"]
    normals: Float[np.ndarray, "3 3"]
    ceiling: Float[np.ndarray, " pixel"]
    """The height at which it leaves."""
    plane: Int[np.ndarray, " pixel"]
    """The plane through which it leaves."""


def cutaway(cell: Cell, tiles: Sequence[int], camera: Camera) -> Cutaway:
    """Cut along the lattice, through the centre of a tile in the middle of the block."""
    lattice = np.asarray(cell.lattice)
    normals = unit(np.linalg.inv(lattice).T)
    signs = np.where(normals @ camera.axes[2] < 0, -1, 1)
    normals = normals * signs[:, None]
    # A little off the centre, where many meshes have faces of their own.
    fractions = np.array(tiles) / 2 + signs * (np.array(tiles) % 2 == 0) / 2 - 1e-4 * signs
    apex = origin(cell) + fractions @ lattice
    column, row, height = camera.project(apex)
    across, up, out = (normals @ camera.axes.T).T[..., None, None]
    pixels = np.arange(camera.size)
    drops = (across * (pixels - column) + up * (pixels[:, None] - row)) / np.maximum(out, 1e-9)
    drops = drops.reshape(3, -1)
    return Cutaway(apex, normals, height - drops.min(axis=0), drops.argmin(axis=0))


def field_on_cut(
    cell: Cell,
    mask: Bool[np.ndarray, " element"],
    tiles: Sequence[int],
    field: Float[np.ndarray, " point"],
    cut: Cutaway,
    camera: Camera,
) -> Float[np.ndarray, " pixel"]:
    """The field on the planes of the cut, linear between neighbouring points of an element."""
    topology, points = topology_of(cell), np.asarray(cell.points)
    pieces = topology.elements[mask][:, Delaunay(topology.element.nodes).simplices].reshape(-1, 4)
    shifts = np.array(list(product(*map(range, tiles)))) @ np.asarray(cell.lattice)
    image = np.full(camera.size**2, np.nan)
    for index, normal in enumerate(cut.normals):
        levels, found = (points - cut.apex) @ normal, [np.empty((0, 3, 4))]
        for shift in shifts:
            if levels.min() < -shift @ normal <= levels.max():
                data = np.column_stack([camera.project(points + shift), field])
                found += _section(pieces, levels + shift @ normal, data)
        corners, values = np.split(np.vstack(found), [3], axis=-1)
        hits = rasterize(corners, camera.size)
        own = cut.plane[hits.pixels] == index
        image[hits.pixels[own]] = interpolate(corners, values[..., 0], hits, camera.size)[own]
    # Flat pieces stop just short of a curved wall.
    missing = np.isnan(image).reshape(camera.size, -1)
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return image.reshape(missing.shape)[tuple(np.asarray(nearest))].ravel()


def _section(pieces: np.ndarray, levels: np.ndarray, data: np.ndarray) -> list[np.ndarray]:
    """The data at the corners of the triangles in which tetrahedra meet level zero."""
    under, triangles = (levels < 0)[pieces].sum(axis=1), []
    for count, edges in _CROSSED_EDGES:
        own = pieces[under == count]
        own = np.take_along_axis(own, np.argsort(levels[own], axis=1), axis=1)
        low, high = np.moveaxis(own[:, edges], -1, 0)
        share = (levels[low] / (levels[low] - levels[high]))[..., None]
        triangles.append(data[low] + share * (data[high] - data[low]))
    return triangles

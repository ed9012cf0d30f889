"""The things in a picture of a cell: its pores, its solid and the outline of its lattice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.connectivity import has_voids
from diffbiot.geometry.surface import Surface, surface_within
from diffbiot.plot.body import Body, shaded

COLOURS = {"pores": ("#3d93dc", "#a9d3f5"), "solid": ("#c9bda8", "#e9e1d2")}
"""Of each part's walls, and of its cuts."""

ONE_TILE = (1, 1, 1)

_SMOOTH_ENOUGH = 150_000
"""Triangles, beyond which curved faces are divided less finely."""


class Part(NamedTuple):
    name: str
    body: Body
    surface: Surface
    """Where the body's vertices come from."""
    mask: Bool[np.ndarray, " element"]
    """The elements that it bounds."""
    elements: Int[np.ndarray, " triangle"]
    """The one on which each of the body's triangles lies."""


def part(
    cell: Cell,
    name: str,
    tiles: Sequence[int] = ONE_TILE,
    budget: int = _SMOOTH_ENOUGH,
    most_divisions: int = 6,
) -> Part:
    """The "pores" or the "solid". Pores without elements are the solid's walls, inside out."""
    topology = topology_of(cell)
    voids = name == "pores" and has_voids(topology)
    mask = topology.is_fluid if name == "pores" and not voids else ~topology.is_fluid
    found = surface_within(cell, mask, budget, tiles=tiles, most_divisions=most_divisions)
    triangles, is_cut, elements = found.triangles, found.is_cut, found.elements
    if voids:
        triangles, is_cut, elements = triangles[~is_cut, ::-1], is_cut[~is_cut], elements[~is_cut]
    body = shaded(found.points, triangles, is_cut, closed=not voids)
    return Part(name, body, found, mask, elements)


def origin(cell: Cell) -> Float[np.ndarray, "3"]:
    """The corner of the lattice's parallelepiped, when that is centred on the mesh."""
    lattice = np.asarray(cell.lattice)
    fractions = np.asarray(cell.points) @ np.linalg.inv(lattice)
    return (fractions.min(axis=0) + fractions.max(axis=0) - 1) / 2 @ lattice


def outline(cell: Cell, tiles: Sequence[int] = ONE_TILE) -> Float[np.ndarray, "12 2 3"]:
    """The edges of the block of tiles."""
    corners = np.moveaxis(np.indices((2, 2, 2)), 0, -1) * np.array(tiles)
    return net_lines(origin(cell) + corners @ np.asarray(cell.lattice))


def net_lines(net: Float[np.ndarray, "i j k 3"]) -> Float[np.ndarray, "line 2 3"]:
    """The lines between neighbours in a grid of points."""
    layers = [np.moveaxis(net, axis, 0) for axis in range(3)]
    return np.vstack([np.stack([a[:-1], a[1:]], axis=-2).reshape(-1, 2, 3) for a in layers])


def hides_its_walls(cell: Cell, body: Body, tiles: Sequence[int] = ONE_TILE) -> bool:
    """Whether a body has walls, but covers so much of the block's faces that few would show."""

    def area(first: np.ndarray, second: np.ndarray) -> float:
        return float(np.linalg.norm(np.cross(first, second), axis=1).sum())

    a, b, c = body.points[body.triangles[body.is_cut[body.triangles[:, 0]]]].swapaxes(0, 1)
    block = np.array(tiles)[:, None] * np.asarray(cell.lattice)
    covered = area(b - a, c - a) / 2 / (2 * area(block, np.roll(block, 1, axis=0)))
    return covered > 0.75 and not body.is_cut.all()

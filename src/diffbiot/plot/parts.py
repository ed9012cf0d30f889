"""The things in a picture of a cell: its pores, its solid and the outline of its lattice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.connectivity import has_voids
from diffbiot.geometry.surface import Surface, surface
from diffbiot.plot.body import Body, shaded

COLOURS = {"pores": ("#3d93dc", "#a9d3f5"), "solid": ("#c9bda8", "#e9e1d2")}
"""Of each part's walls, and of its cuts."""

_SMOOTH_ENOUGH = 150_000
"""Triangles, beyond which curved faces are divided less finely."""


class Part(NamedTuple):
    name: str
    body: Body
    surface: Surface
    """Where the body's vertices come from."""


def part(
    cell: Cell, name: str, tiles: Sequence[int] = (1, 1, 1), budget: int = _SMOOTH_ENOUGH
) -> Part:
    """The "pores" or the "solid". Pores without elements are the solid's walls, inside out."""
    topology = topology_of(cell)
    voids = name == "pores" and has_voids(topology)
    mask = topology.is_fluid if name == "pores" and not voids else ~topology.is_fluid
    found = surface(cell, mask, tiles=tiles, divisions=1)
    divisions = min(int(np.sqrt(budget / max(len(found.triangles), 1))), 6)
    if topology.element.order > 1 and divisions > 1:
        found = surface(cell, mask, tiles=tiles, divisions=divisions)
    triangles, is_cut = found.triangles, found.is_cut
    if voids:
        triangles, is_cut = triangles[~is_cut, ::-1], is_cut[~is_cut]
    return Part(name, shaded(found.points, triangles, is_cut, closed=not voids), found)


def origin(cell: Cell) -> Float[np.ndarray, "3"]:
    """The corner of the lattice's parallelepiped, when that is centred on the mesh."""
    lattice = np.asarray(cell.lattice)
    fractions = np.asarray(cell.points) @ np.linalg.inv(lattice)
    return (fractions.min(axis=0) + fractions.max(axis=0) - 1) / 2 @ lattice


def outline(cell: Cell, tiles: Sequence[int] = (1, 1, 1)) -> Float[np.ndarray, "12 2 3"]:
    """The edges of the block of tiles."""
    corners = np.moveaxis(np.indices((2, 2, 2)), 0, -1) * np.array(tiles)
    return net_lines(origin(cell) + corners @ np.asarray(cell.lattice))


def net_lines(net: Float[np.ndarray, "i j k 3"]) -> Float[np.ndarray, "line 2 3"]:
    """The lines between neighbours in a grid of points."""
    layers = [np.moveaxis(net, axis, 0) for axis in range(3)]
    return np.vstack([np.stack([a[:-1], a[1:]], axis=-2).reshape(-1, 2, 3) for a in layers])


def hides_its_walls(cell: Cell, body: Body, tiles: Sequence[int] = (1, 1, 1)) -> bool:
    """Whether a body has walls, but covers so much of the block's faces that few would show."""

    def area(first: np.ndarray, second: np.ndarray) -> float:
        return float(np.linalg.norm(np.cross(first, second), axis=1).sum())

    a, b, c = body.points[body.triangles[body.is_cut[body.triangles[:, 0]]]].swapaxes(0, 1)
    block = np.array(tiles)[:, None] * np.asarray(cell.lattice)
    covered = area(b - a, c - a) / 2 / (2 * area(block, np.roll(block, 1, axis=0)))
    return covered > 0.75 and not body.is_cut.all()

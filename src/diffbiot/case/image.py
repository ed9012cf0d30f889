"""A case whose cell is an image: its voxels, its materials, and the solver that takes it."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from diffbiot.case import schema
from diffbiot.errors import InputError, warn
from diffbiot.fem.elements import HEXAHEDRON
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.topology import Topology
from diffbiot.geometry.voxels import FLUID, NAMES, Voxels
from diffbiot.homogenize.materials import Material, Solid, by_region
from diffbiot.io.images import read_image, stated_unit
from diffbiot.io.stl import as_unit
from diffbiot.io.voxelize import solid_numbers

_MOST_MESHED = 32**3
_SI_BELOW = 5e-4


def image_of(table: schema.ImageCell, file: Path) -> tuple[Voxels, str | None]:
    """Also the unit of length, if the file states it."""
    image = read_image(file, **table.given(but=["image", "fluid", "mirror"]))
    if image.note:
        warn(image.note)
    fluid: Any = 0 if table.fluid is None and table.threshold is not None else table.fluid
    voxels = Voxels(image.array, fluid=fluid, voxel_size=image.voxel_size, mirror=table.mirror)
    return voxels, stated_unit(image)


def takes_grid(
    settings: schema.CellFile, order: int | None, method: str | None, image: Voxels | None
) -> bool:
    """`order` and `method` are the command line's, and each wins over the file's keys."""
    solver = settings.solver
    if order is None and method is None:
        order, method = solver.given().get("order"), solver.method
    if method == "grid" and image is None:
        raise InputError("The grid solver takes voxels. Sample the mesh, as with --voxels 64.")
    if method == "grid" and order == 2:
        raise InputError("The grid's elements are of order 1. Leave the order or the method out.")
    if method is not None or order is not None or image is None:
        return method == "grid"
    is_sampled = not isinstance(settings.cell, schema.ImageCell)
    return is_sampled or image.regions.size * 2 ** sum(image.mirror) > _MOST_MESHED


def length_unit(given: str | None, stated: str | None, image: Voxels | None) -> str | None:
    """The one given, or else the one that a file states. Tiny voxels are taken to be in metres."""
    if given is not None:
        return as_unit(given)
    with suppress(InputError):
        if stated is not None:
            return as_unit(stated)
        if image is not None and max(image.voxel_size) < _SI_BELOW:
            return "m"
    return None


def regions_of(cell: Cell | None, image: Voxels | None) -> Topology:
    """The regions that [solid] refers to. An image's stand as one empty element each."""
    if cell is not None and solid_numbers(topology_of(cell)):
        return topology_of(cell)
    assert image is not None
    present = _present(image)
    fluid = (FLUID,) * (FLUID in present)
    empty = Topology.unpaired(0, HEXAHEDRON, np.empty((len(present), 0), int), present, fluid)
    return replace(empty, names={name: own for name, own in NAMES.items() if own in present})


def renumbered(solid: Solid, cell: Cell, image: Voxels) -> Solid:
    """The materials by the image's regions, and not by those of the mesh that it samples."""
    if isinstance(solid, Material):
        return solid
    topology, present = regions_of(cell, image), _present(image)
    pairs = zip(solid_numbers(topology).values(), by_region(solid, topology), strict=True)
    return {number: material for number, material in pairs if number in present}


def _present(image: Voxels) -> np.ndarray:
    return np.flatnonzero(np.bincount(image.regions.ravel()))

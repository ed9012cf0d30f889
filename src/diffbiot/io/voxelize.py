"""Sampling a mesh or a closed surface on a grid of voxels. Its opposite faces need not match."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from diffbiot import checks
from diffbiot.errors import InputError, warn
from diffbiot.fem.precision import require_double_precision
from diffbiot.files import PathLike, existing
from diffbiot.geometry.arguments import (
    RegionKeys,
    as_keys,
    as_lattice,
    region_label,
    region_number,
)
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.elements import Points
from diffbiot.geometry.sampling import closed_surface, winding_numbers
from diffbiot.geometry.surface import surface
from diffbiot.geometry.topology import Topology
from diffbiot.geometry.validation import check_three_dimensional
from diffbiot.geometry.voxels import FLUID, SOLID, Voxels, with_regions
from diffbiot.io.formats import stl
from diffbiot.io.read_mesh import cell_of_file, reading
from diffbiot.run.memory import check_room

_MOST_VOXELS = 1024
_VOXEL_BYTES = 16
_VOLUME_ERROR = 0.05


class _Grid(NamedTuple):
    origin: np.ndarray
    edges: np.ndarray
    shape: tuple[int, ...]
    is_planar: bool

    def windings(self, corners: np.ndarray, name: str | None) -> np.ndarray:
        """With the name of what the surface encloses, it warns if the voxels miss that volume."""
        corners = (corners - self.origin) / self.edges
        windings = winding_numbers(corners, self.shape)
        true, found = abs(np.linalg.det(corners).sum()) / 6 / windings.size, abs(windings.mean())
        if name and abs(found - true) > _VOLUME_ERROR * min(true, max(1 - true, 0.02)):
            warn(
                f"The voxels give {name} {100 * found:.3g} % of the volume, and not its true "
                f"{100 * true:.3g} %. Use more voxels."
            )
        return windings

    def image(self, regions: np.ndarray, mirror: bool | str) -> Voxels:
        is_fluid = regions[..., 0] == FLUID if self.is_planar else regions == FLUID
        if is_fluid.all():
            raise InputError("No voxel's centre lies in the solid. Use more voxels.")
        fluid, edges = [True] * bool(is_fluid.any()), self.edges[: is_fluid.ndim].tolist()
        return with_regions(Voxels(is_fluid, fluid=fluid, voxel_size=edges, mirror=mirror), regions)


def voxelize(
    source: PathLike | Cell,
    voxels: int,
    *,
    fluid: RegionKeys | None = None,
    lattice: ArrayLike | None = None,
    region_array: str | None = None,
    mirror: bool | str = False,
) -> Voxels:
    """Sample a closed STL, a mesh whose opposite faces need not match, or a cell, on a grid.

    Each voxel takes the region at its centre. The pores become region 2, and the solid regions, in
    increasing order, become 1, 3, 4 and so on. Space that no region fills is pores, unless all the
    regions are fluid: then it is the solid. The inside of an STL is its region 1.

    Args:
        source: An STL file, binary or text; a file that `read_cell` reads; or a `Cell`.
        voxels: Along the longest edge of the box, up to 1024. They are as near to cubes as fits.
        fluid: The file's regions that are pores, as in `read_cell`.
        lattice: Periods along x, y and z, one in each row. By default the bounding box.
        region_array: The array that holds the regions, if several could.
        mirror: As in `Voxels`, for a shape that is not periodic.

    Example:
        >>> GridHomogenizer(voxelize("lattice.stl", 96), isotropic(1.0, 0.3))()
    """
    require_double_precision()
    if isinstance(source, Cell):
        checks.untraced("The cell of voxelize", source)
        if not (fluid is lattice is region_array is None):
            raise InputError("A Cell has its own fluid, lattice and regions. Leave those out.")
        return sampled_cell(source, voxels, mirror)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"voxelize takes a file or a Cell, not {type(source).__name__}.")
    if is_surface(path := existing(source)):
        return _sampled_surface(path, voxels, fluid, lattice, region_array, mirror)
    cell = cell_of_file(
        path, fluid=fluid, lattice=lattice, region_array=region_array, is_paired=False
    )
    return sampled_cell(cell, voxels, mirror)


def is_surface(path: Path) -> bool:
    return path.suffix.lower() == ".stl"


def solid_numbers(topology: Topology) -> dict[int, int]:
    """The image's region for each solid region of a mesh."""
    solids = np.unique(topology.regions[~topology.is_fluid]).tolist()
    return {own: FLUID + rank if rank else SOLID for rank, own in enumerate(solids)}


def sampled_cell(cell: Cell, voxels: int, mirror: bool | str) -> Voxels:
    topology = topology_of(cell)
    grid = _grid(np.asarray(cell.points), np.asarray(cell.lattice), voxels, topology.is_planar)
    present, counts = np.unique(topology.regions, return_counts=True)
    solids = solid_numbers(topology)

    def inside(mask: np.ndarray, name: str) -> np.ndarray:
        found = surface(cell, mask)
        return grid.windings(found.points[found.triangles], name) > 0

    # The largest region lies under the others, so rounding leaves no pore between two solids.
    largest, *others = present[np.argsort(-counts, kind="stable")].tolist()
    is_filled = inside(np.ones(len(topology.regions), dtype=bool), "the mesh")
    regions = np.full(grid.shape, FLUID if solids else SOLID, dtype=np.int16)
    regions[is_filled] = solids.get(largest, FLUID)
    for region in others:
        name = f"region {region_label(region, topology.names)}"
        regions[inside(topology.regions == region, name)] = solids.get(region, FLUID)
    if solids and topology.fluid and (empty := 1 - is_filled.mean()):
        warn(f"{100 * empty:.3g} % of the voxels lie in no element, and were taken as pores.")
    return grid.image(regions, mirror)


def _sampled_surface(
    path: Path,
    voxels: int,
    fluid: RegionKeys | None,
    lattice: ArrayLike | None,
    region_array: str | None,
    mirror: bool | str,
) -> Voxels:
    try:
        if region_array is not None:
            raise InputError("region_array chooses among a mesh's arrays, and an STL has none.")
        pores = [region_number(key, [1], {}) for key in as_keys([] if fluid is None else fluid)]
        with reading(path):
            corners = stl.read(path)
        points, triangles, is_oriented = closed_surface(corners)
        check_three_dimensional(points)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error.__cause__
    periods = np.diag(np.ptp(points, axis=0)) if lattice is None else as_lattice(lattice)
    grid = _grid(points, periods, voxels, False)
    windings = grid.windings(points[triangles], "the body" if is_oriented else None)
    if not is_oriented:
        windings %= 2
        warn(f"{path}: Some triangles face the wrong way. Where bodies overlap, there is a pore.")
    elif lattice is None and np.ptp(np.append(windings, 0)) > 1:
        warn(
            f"{path}: Some of its bodies overlap or are inside out, and all were taken as solid. "
            "The triangles round a closed pore must face into that pore."
        )
    is_pore = (windings != 0) == bool(pores)
    return grid.image(np.where(is_pore, np.int16(FLUID), np.int16(SOLID)), mirror)


def _grid(points: Points, lattice: np.ndarray, voxels: int, is_planar: bool) -> _Grid:
    voxels = checks.whole("voxels", voxels, 2, _MOST_VOXELS)
    periods = np.abs(lattice).max(axis=0)
    if np.count_nonzero(np.abs(lattice) > 1e-6 * periods.max()) != 3:
        raise InputError(
            f"A grid of voxels needs periods along x, y and z, not {lattice.tolist()}. Give a "
            "rectangular cell of the same material, or a periodic mesh without voxels."
        )
    if (np.ptp(points, axis=0) > 3 * periods).any():
        raise InputError(
            f"The shape spans over three periods of {periods.tolist()}. Check the units."
        )
    shape = np.maximum(np.rint(voxels * periods / periods[: 3 - is_planar].max()), 1).astype(int)
    shape[2] = 1 if is_planar else shape[2]
    check_room(_VOXEL_BYTES * float(shape.prod()), "Sampling on this grid", "Use fewer voxels.")
    origin = (points.min(axis=0) + points.max(axis=0) - periods) / 2
    return _Grid(origin, periods / shape, tuple(shape.tolist()), is_planar)

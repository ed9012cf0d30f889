"""The paper's cell: three channels through a sphere."""

from collections.abc import Sequence

from diffbiot.cells import checks
from diffbiot.cells.assemble import cell_from_octant
from diffbiot.cells.cross_swept import can_sweep, swept_octant
from diffbiot.cells.curve import curve
from diffbiot.errors import InputError
from diffbiot.geometry.cell import Cell

_RELATIVE = "Radii are fractions of the cell's edge, and the pore must fit inside the cell."


def cross(
    channel_radius: float | Sequence[float] = 0.1,
    sphere_radius: float = 0.2,
    *,
    resolution: int = 3,
    size: float = 1.0,
) -> Cell:
    """A cube of solid with a spherical pore at its centre, and a round channel along each axis.

    Args:
        channel_radius: One radius, or three for x, y and z, as fractions of the edge.
        sphere_radius: As a fraction of the edge.
        resolution: From 1, the coarsest, to 16.
        size: The length of the cube's edge, in any unit.
    """
    radii = checks.one_or_three("channel_radius", channel_radius)
    radii = [checks.between("channel_radius", r, 0.005, 0.49, _RELATIVE) for r in radii]
    sphere_radius = checks.between("sphere_radius", sphere_radius, 0, 0.49, _RELATIVE)
    resolution = checks.whole("resolution", resolution, 1, 16)
    size = checks.positive("size", size)
    if not can_sweep(radii, sphere_radius):
        raise InputError("sphere_radius must be at least 1.47 times the largest channel_radius.")
    octant = swept_octant(radii, sphere_radius, resolution)
    return cell_from_octant(curve(octant), octant.inside, size)

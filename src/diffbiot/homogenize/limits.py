"""The refusal of a mesh or an image that is too large for the machine."""

from collections.abc import Collection

import numpy as np

from diffbiot.geometry.topology import Topology
from diffbiot.geometry.voxels import Voxels
from diffbiot.run.memory import check_room

_BASE = 0.8e9

# Peak bytes for an element, with a design Jacobian, by the nodes of its field's element.
_SOLID_BYTES = {4: 4e3, 10: 24e3, 8: 20e3, 27: 190e3}
_FLUID_BYTES = {10: 13e3, 27: 90e3}
_PLANAR_SHARE = 1 / 3  # Its matrices are two-dimensional. A sixth was measured on 200² pixels.

# On a grid: bytes for each voxel, working numbers for each node, and bytes for each pore voxel.
_IMAGE_BYTES, _ELASTIC_NUMBERS, _DIFFUSION_BYTES = 20, 60, 700
_KEPT_FLOW_BYTES, _FLOW_BYTES = 500, 1500  # for each pore voxel


def estimated_bytes(topology: Topology, order: int, halvings: int = 0, added: int = 0) -> float:
    """`added` is the sum, over the added cell problems, of elements × components."""
    fluid, element = np.count_nonzero(topology.is_fluid), topology.element
    solid = len(topology.elements) - fluid
    cost = (
        solid * _SOLID_BYTES[element.of_order(order).size]
        + fluid * _FLUID_BYTES[element.of_order(2).size]
        + added / 3 * _SOLID_BYTES[element.of_order(2).size]
    )
    cost *= _PLANAR_SHARE if topology.is_planar else 1
    return _BASE + _children(topology) ** halvings * float(cost)


def _children(topology: Topology) -> int:
    return 4 if topology.is_planar else 8


def check_fits(topology: Topology, order: int, halvings: int = 0, added: int = 0) -> None:
    subject = "The finer mesh that verifies the result" if halvings else "This mesh"
    other = "turn verify off" if halvings else "use order 1" if order == 2 else "crop the cell"
    count = len(topology.elements) * _children(topology) ** halvings
    needed = estimated_bytes(topology, order, halvings, added)
    cure = f"Lower the resolution or {other}."
    if topology.element.size == 8:
        cure += " An image needs far less with --method grid, or GridHomogenizer."
    check_room(needed, f"{subject} has {count:,} elements and", cure)


def grid_bytes(
    image: Voxels, problems: Collection[str], grey: bool, solids: int, is_single: bool
) -> float:
    """The peak of a cold solve. Each problem's fields stay while the next one is solved."""
    voxels = image.regions.size
    pores = voxels if grey else int(np.count_nonzero(image.is_fluid))
    kept, working = _IMAGE_BYTES * voxels, [0.0]
    if "elasticity" in problems:
        number = (4 if is_single else 8) * np.add(image.shape, image.mirror).prod()
        kept += 3 * (6 + (solids > 1)) * number
        working.append((_ELASTIC_NUMBERS + min(solids, 21)) * number)
    if "flow" in problems:
        kept += _KEPT_FLOW_BYTES * pores
        working.append(_FLOW_BYTES * pores)
    if "diffusion" in problems:
        working.append(_DIFFUSION_BYTES * pores)
    return _BASE + float(kept + max(working))


def check_grid_fits(image: Voxels, needed: float) -> None:
    cure = (
        "Crop the array or keep every second voxel of it. In Python, GridHomogenizer's only= "
        "saves the memory of the other coefficients."
    )
    check_room(needed, f"This image has {image.regions.size:,} voxels and", cure)

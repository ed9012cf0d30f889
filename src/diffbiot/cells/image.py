"""Cells from segmented images."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from diffbiot.fem.elements import HEXAHEDRON
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.voxels import Voxels, with_mirror_images
from diffbiot.mesher.assemble import labelled_cell
from diffbiot.mesher.mesh import check_element_count


def voxels(
    array: ArrayLike,
    *,
    fluid: float | Sequence[float],
    voxel_size: float | Sequence[float] = 1.0,
    axes: str = "xyz",
    mirror: bool | str = False,
) -> Cell:
    """A cell with one linear hexahedron for each voxel of a segmented image.

    It suits small images, and shape gradients. For a scan, see `Voxels` and `GridHomogenizer`.
    The fluid is region 2. The other values become regions 1, 3, 4 and so on, in increasing order.

    Args:
        array: With one value for each of up to 256 phases. `read_image` reads it from a file. An
            array with two indices gives a two-dimensional cell.
        fluid: The value of the pores, or several.
        voxel_size: The edge of a voxel in any unit, or one edge for each axis.
        axes: What the array's indices run along, in order: `xyz` for `array[x, y, z]`, and `zyx`
            for a stack of pictures. With two indices it is `xy` or `yx`, and a `z` is left out.
        mirror: Append the mirror image along every axis, or along those named, as in `"xy"`. That
            makes a scan periodic, and removes the couplings that the mirrors forbid.
    """
    return voxel_mesh(Voxels(array, fluid=fluid, voxel_size=voxel_size, axes=axes, mirror=mirror))


def voxel_mesh(image: Voxels) -> Cell:
    cure = (
        "Crop the image; each mirror doubles the count. For its coefficients no mesh is needed: "
        "use homogenize with --method grid, or GridHomogenizer."
    )
    check_element_count(image.regions.size * 2 ** sum(image.mirror), cure)

    regions = with_mirror_images(image).regions.astype(int)
    regions = regions[..., 0] if image.is_planar else regions
    corners = [count + 1 for count in regions.shape]
    points = np.indices(corners).reshape(regions.ndim, -1).T * image.voxel_size[: regions.ndim]
    strides = np.cumprod([1, *corners[:0:-1]])[::-1]
    first = strides @ np.indices(regions.shape).reshape(regions.ndim, -1)
    box = HEXAHEDRON.corners[: 2**regions.ndim, : regions.ndim].astype(int)
    elements = first[:, None] + box @ strides
    return labelled_cell(points, elements, regions.ravel(), np.diag(points[-1]))

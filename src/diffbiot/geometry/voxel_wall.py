"""The smooth wall that an image samples, as points with normals.

The wall passes once between each pore voxel and each solid neighbour. The image is blurred over
about a voxel: its half level says where between them, and its gradient gives the normal. No pore or
wall is lost by that, however thin it is.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial import KDTree

Places = Float[np.ndarray, "place 3"]

_BLUR = 1.2  # in voxels


class VoxelWall:
    """Places are measured from the image's corner, in the unit of the voxels' `edges`."""

    def __init__(
        self, is_fluid: Bool[np.ndarray, "x y z"], edges: Sequence[float], mirror: Sequence[bool]
    ) -> None:
        self.is_fluid, self.edges, self.mirror = is_fluid, np.array(edges), np.array(mirror)
        self.box = self.edges * is_fluid.shape
        modes: Any = ["reflect" if mirrored else "wrap" for mirrored in mirror]
        blur = partial(ndimage.gaussian_filter, sigma=_BLUR, mode=modes)
        blurred = blur((~is_fluid).astype(np.float32))
        level = 2 * blurred - blur(blurred) - 0.5  # One blur alone shrinks what is curved.
        points, normals, self.area = [], [], 0.0
        for axis in range(3):
            own, into_solid = self._crossings(axis, level, blurred)
            points.append(own)
            normals.append(into_solid)
            # A face of the staircase counts with its shadow on the wall.
            face = self.edges.prod() / self.edges[axis]
            self.area += face * float(np.abs(into_solid[:, axis]).sum())
        self.points: Places = self.folded(np.vstack(points))[0]
        self.normals: Places = np.vstack(normals)
        """Of unit length, and into the solid."""

    def folded(self, places: Places) -> tuple[Places, Places]:
        """Places moved into the image, and −1 for each coordinate that a mirror turned round."""
        places = places % (self.box * (1 + self.mirror))
        is_turned = self.mirror & (places > self.box)
        places = np.where(is_turned, 2 * self.box - places, places)
        return np.minimum(places, self.box * (1 - 1e-12)), np.where(is_turned, -1, 1)

    def is_pore(self, places: Places) -> Bool[np.ndarray, " place"]:
        """Of the voxels that hold these folded places."""
        return self.is_fluid[tuple((places / self.edges).astype(int).T)]

    def nearest(self, places: Places) -> tuple[Places, Places]:
        """The way from each folded place to the nearest point of the wall, and the normal there."""
        which = self._tree.query(places)[1]
        ways = self.points[which] - places
        ways -= np.rint(ways / self.box) * self.box * ~self.mirror
        return ways, self.normals[which]

    def distances(self, places: Places) -> Float[np.ndarray, " place"]:
        """To the wall, and negative in the solid. Each of its points stands for a small disc."""
        ways, normals = self.nearest(self.folded(places)[0])
        heights = (ways * normals).sum(axis=1)
        sideways = ways - heights[:, None] * normals
        in_voxels = np.linalg.norm(sideways / self.edges, axis=1)
        beyond = np.linalg.norm(sideways, axis=1) * (1 - 0.75 / np.maximum(in_voxels, 0.75))
        return np.copysign(np.hypot(heights, beyond), heights)

    def shifted(self, voxels: np.ndarray, axis: int, step: int) -> np.ndarray:
        """The indices, one axis in each row, of the voxels one step further."""
        moved, count = voxels.copy(), self.is_fluid.shape[axis]
        moved[axis] += step
        moved[axis] = moved[axis].clip(0, count - 1) if self.mirror[axis] else moved[axis] % count
        return moved

    @cached_property
    def _tree(self) -> KDTree:
        # No mirror image is nearer than its original, so a mirrored axis gets room not to wrap.
        box = self.box * (1 + 2 * self.mirror)
        return KDTree(self.points, leafsize=32, balanced_tree=False, boxsize=box)

    def _crossings(
        self, axis: int, level: np.ndarray, blurred: np.ndarray
    ) -> tuple[Places, Places]:
        """The points and normals between voxels that are neighbours along this axis."""
        is_fluid = self.is_fluid
        differs = is_fluid != np.roll(is_fluid, -1, axis)
        if self.mirror[axis]:
            np.moveaxis(differs, axis, 0)[-1] = False
        low = np.array(np.nonzero(differs), dtype=np.int32)
        high = self.shifted(low, axis, 1)
        sign = np.where(is_fluid[tuple(low)], 1.0, -1.0)

        before, after = -sign * level[tuple(low)], sign * level[tuple(high)]
        share = np.clip(before / np.maximum(before + after, 1e-6), 0, 1)
        # The blur wipes out a layer of one voxel, whose wall is therefore put on its faces.
        for side, step in ((low, -1), (high, 1)):
            share[is_fluid[tuple(self.shifted(side, axis, step))] != is_fluid[tuple(side)]] = 0.5
        points = low.T + 0.5
        points[:, axis] += share

        normals = np.zeros(points.shape)
        for other, side in product(range(3), (low, high)):
            ahead, behind = (blurred[tuple(self.shifted(side, other, n))] for n in (1, -1))
            normals[:, other] += ahead - behind
        normals[:, axis] = sign * np.maximum(np.abs(normals[:, axis]), 1e-4)
        normals /= self.edges
        return points * self.edges, normals / np.linalg.norm(normals, axis=1, keepdims=True)

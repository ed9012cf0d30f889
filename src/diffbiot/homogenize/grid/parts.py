"""The connected parts of a phase, and the directions in which each runs from cell to cell."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage


def spanning(
    mask: Bool[np.ndarray, "x y z"], mirror: Sequence[bool], diagonal: bool = False
) -> tuple[Int[np.ndarray, "x y z"], Int[np.ndarray, "part 3 3"]]:
    """The part of each voxel, where 0 is outside the mask, and each part's periods.

    The periods w, in whole cells, are those by which a part leads back to itself. They are given
    as a sum of w wᵀ, whose diagonal is positive along the axes that the part runs through.

    Args:
        mask: The phase.
        mirror: Along which axes the image is mirrored. Along the others it repeats.
        diagonal: Whether voxels that share only an edge or a corner are joined.
    """
    padded = np.pad(mask, [(0, not mirrored) for mirrored in mirror], mode="wrap")
    labels, count = ndimage.label(padded, np.ones((3, 3, 3)) if diagonal else None)  # pyright: ignore
    links = defaultdict(list)
    for axis in np.flatnonzero(np.logical_not(mirror)):
        last, first = labels.take(-1, axis).astype(np.int64), labels.take(0, axis)
        step = np.eye(3, dtype=int)[axis]
        for pair in np.unique((last * (count + 1) + first)[first > 0]).tolist():
            a, b = divmod(pair, count + 1)
            links[a].append((b, step))
            links[b].append((a, -step))

    roots, periods, cells = np.arange(count + 1), np.zeros((count + 1, 3, 3), dtype=int), {}
    for root in links:
        if root in cells:
            continue
        cells[root], queue = np.zeros(3, dtype=int), [root]
        for a in queue:
            for b, step in links[a]:
                if b not in cells:
                    cells[b], roots[b] = cells[a] + step, root
                    queue.append(b)
                period = cells[a] + step - cells[b]
                periods[root] += np.outer(period, period)

    kept, numbers = np.unique(roots, return_inverse=True)
    labels = numbers.astype(np.int32)[labels[tuple(map(slice, mask.shape))]]
    periods = periods[kept]
    for axis in np.flatnonzero(mirror):
        across = np.intersect1d(labels.take(0, axis), labels.take(-1, axis))
        periods[across[across > 0], axis, axis] = 1
    return labels, periods

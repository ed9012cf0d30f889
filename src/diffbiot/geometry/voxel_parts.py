"""The parts that voxels form, in an image that is periodic or mirrored."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage

from diffbiot.geometry.connectivity import Links, Parts, part_directions
from diffbiot.geometry.topology import number_rows

_AXES = np.eye(3, dtype=np.int8)


def voxel_parts(
    mask: Bool[np.ndarray, "x y z"], mirror: Sequence[bool], diagonal: bool = False
) -> Parts:
    """The parts of the masked voxels. The labels have the image's shape.

    A part and its mirror images count as one. Along a mirrored axis, a period is twice the image.
    With `diagonal`, voxels that share only an edge or a corner are joined too.
    """
    padded = np.pad(mask, [(0, not mirrored) for mirrored in mirror], mode="wrap")
    pieces, count = ndimage.label(padded, np.ones((3, 3, 3)) if diagonal else None)  # pyright: ignore
    pieces = np.subtract(pieces, 1, dtype=np.int32)
    links, on_mirrors = _across_faces(pieces, mirror)
    part_of_piece = links.components(count).astype(np.int32)
    whole = unfolded(links, count, on_mirrors)[0]
    in_whole = whole.components(count << sum(mirror))
    firsts = np.unique(part_of_piece, return_index=True)[1]
    directions = part_directions(np.column_stack(whole), in_whole, in_whole[firsts])
    labels = np.append(part_of_piece, np.int32(-1))[pieces[tuple(map(slice, mask.shape))]]
    return Parts(labels, directions)


def _across_faces(
    pieces: Int[np.ndarray, "x y z"], mirror: Sequence[bool]
) -> tuple[Links, dict[tuple[int, int], np.ndarray]]:
    """The links from each padding layer to its original, and the pieces on each mirror."""
    rows, on_mirrors = [np.empty((0, 5), dtype=np.int64)], {}
    for axis in range(3):
        low, high = (pieces.take(end, axis).ravel() for end in (0, -1))
        if mirror[axis]:
            on_mirrors |= {
                (axis, 0): np.unique(low[low >= 0]),
                (axis, 1): np.unique(high[high >= 0]),
            }
        else:
            pairs = np.column_stack([high, low])[(low >= 0) & (high >= 0)]
            rows.append(np.column_stack([pairs, np.tile(_AXES[axis], (len(pairs), 1))]))
    rows = np.vstack(rows)
    rows = rows[np.unique(number_rows(rows), return_index=True)[1]]
    return Links(rows[:, 0], rows[:, 1], rows[:, 2:]), on_mirrors


def unfolded(
    links: Links, count: int, on_mirrors: dict[tuple[int, int], np.ndarray]
) -> tuple[Links, Int[np.ndarray, " link"]]:
    """The graph of the image with its mirror images, whose first `count` nodes are the image's.

    Also the origin of each link: its place in `links`, followed by the entries of `on_mirrors`.
    """
    axes = sorted({axis for axis, _ in on_mirrors})
    found = []
    for copy in range(1 << len(axes)):
        start = len(links.first)
        found.append(
            (links.first + copy * count, links.second + copy * count, links.jumps, np.arange(start))
        )
        for (axis, end), nodes in on_mirrors.items():
            if (other := copy | 1 << axes.index(axis)) != copy:
                jumps = np.tile(_AXES[axis] * (end - 1), (len(nodes), 1))
                origins = start + np.arange(len(nodes))
                found.append((nodes + copy * count, nodes + other * count, jumps, origins))
            start += len(nodes)
    first, second, jumps, origins = map(np.concatenate, zip(*found, strict=True))
    return Links(first, second, jumps), origins

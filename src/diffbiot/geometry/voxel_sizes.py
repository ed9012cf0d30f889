"""The sizes of an image's pores and walls, which are those of the smooth wall that it samples.

The distances between voxels' centres say roughly where the largest ball and the throats are. Each
is then moved off the grid, to where it is farthest from the smooth wall.
"""

from functools import cached_property
from itertools import product

import numpy as np
from jaxtyping import Float, Int

from diffbiot.errors import warn
from diffbiot.geometry.connectivity import Links, rank_of
from diffbiot.geometry.voxel_parts import unfolded, voxel_parts
from diffbiot.geometry.voxel_wall import Places, VoxelWall
from diffbiot.geometry.voxels import Voxels
from diffbiot.run.memory import check_room

_STEPS = np.array(list(product((-1, 0, 1), repeat=3)))
_MOST_BALLS = 300
_FACING = 0.85  # The least product of a chord's cosines with the normals at its two ends.
_RESOLVED = 3  # voxels
_AT_ONCE, _TILTED = 200_000, 10_000
_VOXEL_BYTES, _FACE_BYTES = 40, 200
_ENDS = slice(None, -1), slice(1, None)


class VoxelSizes:
    """Each size is computed when it is read, and is None where `Sizes` says so."""

    def __init__(self, image: Voxels) -> None:
        self._image = image

    @cached_property
    def specific_surface(self) -> float:
        return self._wall.area / float(self._wall.box.prod())

    @cached_property
    def pore_size(self) -> float | None:
        if not self._wall.area:
            return None
        wall, rough = self._wall, self._rough.ravel()
        peaks = self._basins[1]
        peaks = peaks[np.argsort(-rough[peaks], kind="stable")[:_MOST_BALLS]]
        centres = (np.column_stack(np.unravel_index(peaks, self._rough.shape)) + 0.5) * wall.edges
        return self._diameter("pore size", _farthest(wall, centres, _STEPS, 1.0, 4).max())

    @cached_property
    def throat_size(self) -> float | None:
        wall = self._wall
        rank = rank_of(voxel_parts(wall.is_fluid, self._image.mirror).directions)
        if not rank:
            return None
        links, on_mirrors, places, axes = self._passes()
        whole, origins = unfolded(links, len(self._basins[1]), on_mirrors)
        radii = wall.distances(places)
        is_near = np.abs(radii - whole.bottleneck(radii[origins], rank)) <= wall.edges.max()
        for axis in range(3):
            chosen = is_near & (axes == axis)
            radii[chosen] = _farthest(wall, places[chosen], _STEPS[_STEPS[:, axis] == 0], 0.4, 3)
        radius = whole.bottleneck(radii[origins], rank)
        return self._diameter("throat size", radius)

    @cached_property
    def wall_thickness(self) -> float | None:
        wall, least = self._wall, np.inf
        if not wall.area:
            return None
        count = len(wall.points)
        for start in range(0, count, _AT_ONCE):
            own = np.arange(start, min(start + _AT_ONCE, count))
            least = _shortest_chord(wall, own, wall.normals[own], least)
        # Rays along the normals of a thin pore may all miss the next one.
        random = np.random.default_rng(0)
        own = random.integers(count, size=_TILTED)
        ways = wall.normals[own] + 0.15 * random.normal(size=(_TILTED, 3))
        least = _shortest_chord(wall, own, ways / np.linalg.norm(ways, axis=1)[:, None], least)
        if np.isinf(least):
            warn("There is no wall thickness: no two walls face each other across the solid.")
            return None
        return self._diameter("wall thickness", least / 2)

    @cached_property
    def _wall(self) -> VoxelWall:
        image = self._image
        faces = sum(np.count_nonzero(np.diff(image.is_fluid, axis=axis)) for axis in range(3))
        needed = _VOXEL_BYTES * image.regions.size + _FACE_BYTES * int(faces)
        check_room(needed, "Measuring this image", "Crop it.")
        return VoxelWall(image.is_fluid, image.voxel_size, image.mirror)

    @cached_property
    def _rough(self) -> Float[np.ndarray, "x y z"]:
        """The distance from each voxel's centre to that of the nearest solid one."""
        wall = self._wall
        unit = wall.edges.min()
        squares = np.where(wall.is_fluid, np.float32(np.inf), np.float32(0))
        for axis in range(3):
            _spread(squares, axis, float(wall.edges[axis] / unit), wall.mirror[axis])
        return np.sqrt(squares, out=squares) * np.float32(unit)

    @cached_property
    def _basins(self) -> tuple[Int[np.ndarray, "x y z"], Int[np.ndarray, " basin"]]:
        """For each pore voxel, the peak of `_rough` that it climbs to. Also the peaks' voxels."""
        rough = self._rough
        own = np.arange(rough.size, dtype=np.int32).reshape(rough.shape)
        higher, best = own.copy(), np.where(rough > 0, rough, np.float32(np.inf))
        for axis, (here, there) in product(range(3), np.array([_ENDS, _ENDS[::-1]])):
            here, there = ((slice(None),) * axis + (part,) for part in (here, there))
            np.copyto(higher[here], own[there], where=rough[there] > best[here])
            np.maximum(best[here], rough[there], out=best[here])
        is_peak = ((higher == own) & (rough > 0)).ravel()
        while not np.array_equal(further := higher.ravel()[higher], higher):
            higher = further
        return (np.cumsum(is_peak, dtype=np.int32) - 1)[higher], np.flatnonzero(is_peak)

    def _passes(self) -> tuple[Links, dict, Places, Int[np.ndarray, " link"]]:
        """The widest face between each two basins, and then that of each basin on each mirror.

        These are the arguments of `unfolded`, and the faces' places and axes.
        """
        wall, rough, basins = self._wall, self._rough, self._basins[0]
        rows, faces, mirror_faces, on_mirrors = [], [], [], {}
        for axis in range(3):
            is_open = wall.is_fluid & np.roll(wall.is_fluid, -1, axis)
            is_pass = is_open & (basins != np.roll(basins, -1, axis))
            last = (slice(None),) * axis + (-1,)
            is_pass[last] = is_open[last] & ~wall.mirror[axis]
            low = np.array(np.nonzero(is_pass), dtype=np.int32)
            high = wall.shifted(low, axis, 1)
            radii = np.minimum(rough[tuple(low)], rough[tuple(high)])
            jumps = np.outer(high[axis] <= low[axis], np.eye(3, dtype=np.int8)[axis])
            ends = basins[tuple(low)], basins[tuple(high)]
            widest = _widest(radii, *ends, jumps[:, axis])
            rows.append((ends[0][widest], ends[1][widest], jumps[widest]))
            faces.append((low.T[widest] + 0.5 + np.eye(3)[axis] / 2, axis))
            for end in (0, 1) if wall.mirror[axis] else ():
                low = np.argwhere(wall.is_fluid.take([-end], axis))
                low[:, axis] = end * (rough.shape[axis] - 1)
                low = low[_widest(rough[tuple(low.T)], basins[tuple(low.T)])]
                on_mirrors[axis, end] = basins[tuple(low.T)]
                places = low + 0.5 + np.eye(3)[axis] * (end - 0.5)
                mirror_faces.append((places, axis))
        places, axes = zip(*faces, *mirror_faces, strict=True)
        return (
            Links(*map(np.concatenate, zip(*rows, strict=True))),
            on_mirrors,
            np.vstack(places) * wall.edges,
            np.repeat(axes, list(map(len, places))),
        )

    def _diameter(self, title: str, radius: float) -> float:
        if 2 * radius < _RESOLVED * self._wall.edges.min():
            warn(
                f"The {title} is under {_RESOLVED} voxels, which the image does not resolve. The "
                "true one may be smaller."
            )
        return float(max(2 * radius, self._wall.edges.min()))


def _spread(squares: np.ndarray, axis: int, edge: float, is_mirrored: bool) -> None:
    """One axis of a squared distance transform, in place. SciPy's does not wrap round."""
    count = squares.shape[axis]
    for layer in np.moveaxis(squares, (1 if axis == 0 else 0, axis), (0, 1)):
        source = np.pad(layer, [(count, count), (0, 0)], "symmetric" if is_mirrored else "wrap")
        best = source[count:-count].copy()
        for step in range(1, count if is_mirrored else count // 2 + 1):
            if (gap := (step * edge) ** 2) >= best.max():
                break
            ahead, behind = (source[count + n : 2 * count + n] for n in (step, -step))
            np.minimum(best, np.minimum(ahead, behind) + gap, out=best)
        layer[...] = best


def _widest(radii: np.ndarray, *keys: np.ndarray) -> Int[np.ndarray, " group"]:
    """Of each group of entries with equal keys, the one with the greatest radius."""
    order = np.lexsort((-radii, *keys))
    return order[np.any([np.diff(key[order], prepend=-1) != 0 for key in keys], axis=0)]


def _farthest(
    wall: VoxelWall, places: Places, steps: np.ndarray, size: float, rounds: int
) -> np.ndarray:
    """The greatest distance from the wall near each place. Steps halve from `size` voxels."""
    found = [np.empty(0)]
    for own in np.array_split(places, 1 + len(places) * len(steps) // _AT_ONCE):
        distances = np.empty(0)
        for stride in size / 2 ** np.arange(rounds):
            tried = own[:, None] + stride * steps * wall.edges
            distances = wall.distances(tried.reshape(-1, 3)).reshape(tried.shape[:2])
            own = tried[np.arange(len(own)), distances.argmax(axis=1)]
        found.append(distances.max(axis=1))
    return np.concatenate(found)


def _shortest_chord(wall: VoxelWall, starts: np.ndarray, ways: Places, least: float) -> float:
    """Follow rays from these points of the wall through the solid, until none can beat `least`.

    A chord is divided by its mean cosine with the two normals. One that misses a strut's centre
    then gives the strut's diameter too.
    """
    step, reach = 0.7 * wall.edges.min(), wall.edges.max()
    origins, leaving = wall.points[starts], (wall.normals[starts] * ways).sum(axis=1)
    for length in np.arange(step, 2 * (wall.box * (1 + wall.mirror)).sum(), step):
        if not len(ways) or length > least + reach:
            break
        places, turns = wall.folded(origins + length * ways)
        (out,) = np.nonzero(wall.is_pore(places))
        gaps, normals = wall.nearest(places[out])
        arriving = -(normals * ways[out] * turns[out]).sum(axis=1)
        cosines = leaving[out] * arriving
        faces = cosines > _FACING
        chords = length - (gaps * normals).sum(axis=1)[faces] / arriving[faces]
        least = (chords / np.sqrt(cosines[faces])).min(initial=least)
        # Near its start, a ray may cross a pore voxel that the smooth wall cuts.
        ended = out[(arriving > 0) | (length > reach)]
        origins, ways, leaving = (np.delete(own, ended, axis=0) for own in (origins, ways, leaving))
    return least

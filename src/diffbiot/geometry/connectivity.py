"""Which elements touch, which parts they form, and which way each part runs through the lattice."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from diffbiot.geometry.topology import Topology, number_faces, number_rows


@dataclass(frozen=True, eq=False)
class Parts:
    """The connected parts of some of a cell's elements."""

    labels: Int[np.ndarray, " element"]
    """The part of each element of the whole mesh, or -1 for one that was left out."""
    directions: tuple[Int[np.ndarray, "rank 3"], ...]
    """For each part, a basis of the translations, in periods, that join it to its own copies.

    A closed pore or a floating grain has no rows. The basis is in Hermite's normal form.
    """

    @property
    def count(self) -> int:
        return len(self.directions)


class Neighbours(NamedTuple):
    """What lies behind each face of each element."""

    elements: Int[np.ndarray, "element face"]
    """The element there, or -1 for none."""
    jumps: Int[np.ndarray, "element face 3"]
    """The periods by which that element must move to touch the face."""


class Links(NamedTuple):
    """The links of a periodic graph."""

    first: Int[np.ndarray, " link"]
    second: Int[np.ndarray, " link"]
    jumps: Int[np.ndarray, "link 3"]
    """The periods by which the second end must move to lie beside the first."""

    def chosen(self, which: np.ndarray) -> "Links":
        return Links(self.first[which], self.second[which], self.jumps[which])

    def components(self, count: int) -> Int[np.ndarray, " count"]:
        return components(count, self.first, self.second)

    def merged(self, which: Bool[np.ndarray, " link"]) -> tuple["Links", np.ndarray]:
        """The graph with the ends of those links made one, where they lie in the same cell.

        Also which of the links it keeps: all but those that now join a node to itself.
        """
        crosses = self.jumps.any(axis=1)
        count = 1 + max(self.first.max(initial=0), self.second.max(initial=0))
        pieces = self.chosen(which & ~crosses).components(count)
        links = Links(pieces[self.first], pieces[self.second], self.jumps)
        kept = crosses | (links.first != links.second)
        return links.chosen(kept), kept

    def rank(self) -> int:
        """In how many independent directions its parts, taken together, run through the lattice."""
        crossings = np.column_stack(self.merged(np.ones(len(self.first), dtype=bool))[0])
        return rank_of([_loops(crossings[np.unique(number_rows(crossings), return_index=True)[1]])])

    def bottleneck(self, widths: np.ndarray, rank: int) -> float:
        """The greatest width such that the links at least that wide still have this rank."""
        links, levels = self, np.unique(widths)
        while len(levels) > 1:
            middle = len(levels) // 2
            is_wide = widths >= levels[middle]
            if links.chosen(is_wide).rank() >= rank:
                links, kept, levels = links.chosen(is_wide), is_wide, levels[middle:]
            else:
                (links, kept), levels = links.merged(is_wide), levels[:middle]
            widths = widths[kept]
        return float(levels[0])


def rank_of(directions: Sequence[Int[np.ndarray, "row 3"]]) -> int:
    """The dimension that several sets of translations span together."""
    rows = np.vstack([np.zeros((1, 3)), *directions])
    return int(np.linalg.matrix_rank(rows.T @ rows))


@lru_cache(maxsize=2)
def neighbours(topology: Topology) -> Neighbours:
    numbers = number_faces(topology)
    first, second = face_pairs(numbers)
    faces = np.array(topology.element.faces)

    def shift_sums(slots: np.ndarray) -> np.ndarray:
        element, face = np.divmod(slots, len(faces))
        return topology.shifts[topology.elements[element, faces[face].T]].sum(axis=0)

    elements = np.full(numbers.size, -1)
    elements[first], elements[second] = second // len(faces), first // len(faces)
    jumps = np.zeros((numbers.size, 3), dtype=np.int8)
    jumps[first] = (shift_sums(first) - shift_sums(second)) // faces.shape[1]
    jumps[second] = -jumps[first]
    elements.flags.writeable = jumps.flags.writeable = False  # They are shared.
    return Neighbours(elements.reshape(numbers.shape), jumps.reshape(*numbers.shape, 3))


def face_pairs(numbers: Int[np.ndarray, "element face"]) -> Int[np.ndarray, "2 pair"]:
    """The two places, in the flattened `numbers`, of each face that is shared."""
    order = np.argsort(numbers, axis=None, kind="stable")
    shared = np.flatnonzero(np.diff(numbers.ravel()[order]) == 0)
    return np.stack([order[shared], order[shared + 1]])


def has_voids(topology: Topology) -> bool:
    """Whether some face has no neighbour, so that there are pores without fluid elements."""
    return bool((np.bincount(number_faces(topology).ravel()) == 1).any())


def parts(topology: Topology, mask: Bool[np.ndarray, " element"]) -> Parts:
    """The parts that the masked elements form through shared faces, across the boundary too."""
    behind, jumps = neighbours(topology)
    own = np.arange(len(mask))[:, None]
    element, face = np.nonzero(mask[:, None] & (behind >= own) & mask[behind])
    other, jumps = behind[element, face], jumps[element, face]

    # Merging what is joined inside the cell leaves a small graph of pieces and crossings.
    crosses = jumps.any(axis=1)
    pieces = components(len(mask), element[~crosses], other[~crosses])
    crossings = np.column_stack([pieces[element[crosses]], pieces[other[crosses]], jumps[crosses]])
    crossings = crossings[np.unique(number_rows(crossings), return_index=True)[1]]
    part_of_piece = components(int(pieces.max()) + 1, crossings[:, 0], crossings[:, 1])

    labels = np.full(len(mask), -1)
    used, labels[mask] = np.unique(part_of_piece[pieces[mask]], return_inverse=True)
    return Parts(labels, part_directions(crossings, part_of_piece, used))


def part_directions(
    crossings: Int[np.ndarray, "crossing 5"], part_of_piece: np.ndarray, wanted: np.ndarray
) -> tuple[Int[np.ndarray, "rank 3"], ...]:
    """`Parts.directions` of the wanted parts, from rows of two pieces and the jump between them."""
    loops = defaultdict(set)
    for piece, loop in zip(crossings[:, 0], _loops(crossings).tolist(), strict=True):
        loops[part_of_piece[piece]].add(tuple(loop))
    closed = lattice_basis([])
    return tuple(lattice_basis(list(loops[part])) if part in loops else closed for part in wanted)


def components(count: int, first: np.ndarray, second: np.ndarray) -> Int[np.ndarray, " count"]:
    """Label the components of a graph, given the two ends of each link."""
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def lattice_basis(vectors: list) -> Int[np.ndarray, "rank 3"]:
    """Hermite's normal form of the lattice that some integer vectors generate."""
    rows = [np.array(vector, dtype=np.int64) for vector in vectors]
    basis = []
    for axis in range(3):
        pivot = np.zeros(3, dtype=np.int64)
        for index, row in enumerate(rows):
            while row[axis]:  # Euclid's algorithm
                pivot, row = row, pivot - pivot[axis] // row[axis] * row
            rows[index] = row
        if pivot[axis]:
            pivot = pivot * np.sign(pivot[axis])
            basis = [row - row[axis] // pivot[axis] * pivot for row in basis] + [pivot]
    return np.array(basis, dtype=np.int64).reshape(-1, 3)


def _loops(crossings: Int[np.ndarray, "crossing 5"]) -> Int[np.ndarray, "crossing 3"]:
    """Lay the pieces out along a spanning forest; return the gap that each crossing then has."""
    links = defaultdict(list)
    for row in crossings:
        links[row[0]].append((row[1], row[2:]))
        links[row[1]].append((row[0], -row[2:]))
    places = {}
    for root in links:
        if root in places:
            continue
        places[root], queue = np.zeros(3, dtype=np.int64), [root]
        for piece in queue:
            for other, jump in links[piece]:
                if other not in places:
                    places[other] = places[piece] + jump
                    queue.append(other)
    gaps = [places[row[0]] + row[2:] - places[row[1]] for row in crossings]
    return np.array(gaps, dtype=np.int64).reshape(-1, 3)

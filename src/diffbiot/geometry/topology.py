"""What stays fixed when a cell moves, and the periodic numbering of its nodes and faces."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Bool, Int

from diffbiot.fem.elements import Element


@dataclass(frozen=True, eq=False, repr=False)
class Topology:
    """The combinatorial part of a cell. It compares by content, so JAX can hold it as static.

    Periodicity reads `points == points[originals] + shifts @ lattice`.
    """

    element: Element
    elements: Int[np.ndarray, "element node"]
    """Positively oriented, with nodes in VTK's order. Every point is used."""
    regions: Int[np.ndarray, " element"]
    fluid: tuple[int, ...]
    """The regions that are pores."""
    originals: Int[np.ndarray, " point"]
    """For each point, the point that it is a periodic copy of. Most points are their own."""
    shifts: Int[np.ndarray, "point 3"]
    names: dict[str, int] = field(default_factory=dict)
    """Region numbers by name, where the source had names."""
    is_planar: bool = False
    """Whether this is a two-dimensional mesh, swept by one layer along the third period."""

    def __post_init__(self) -> None:
        # A cell hands these out, and a change would not reach what is derived from them.
        for array in (self.elements, self.regions, self.originals, self.shifts):
            array.flags.writeable = False

    @staticmethod
    def unpaired(
        count: int,
        element: Element,
        elements: np.ndarray,
        regions: np.ndarray,
        fluid: tuple[int, ...] = (),
    ) -> "Topology":
        """The topology of a mesh that has `count` points and is not periodic."""
        shifts = np.zeros((count, 3), dtype=np.int64)
        return Topology(element, elements, regions, fluid, np.arange(count), shifts)

    @cached_property
    def is_fluid(self) -> Bool[np.ndarray, " element"]:
        return np.isin(self.regions, self.fluid)

    @cached_property
    def digest(self) -> str:
        """A hash of everything that a computation depends on. It leaves out the regions' names."""
        digest = hashlib.sha256(repr(self.elements.shape).encode())
        for part in (self.elements, self.regions, self.fluid, self.originals, self.shifts):
            digest.update(np.ascontiguousarray(part, dtype=np.int64).data)
        digest.update(b"planar" * self.is_planar)
        return digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Topology):
            return False
        # Without the names, jitted code would give a cell those of an earlier call.
        return (self.digest, self.element, self.names) == (other.digest, other.element, other.names)

    def __repr__(self) -> str:
        return f"Topology({len(self.elements)} × {self.element.name}, fluid={self.fluid})"


def number_rows(rows: Int[np.ndarray, "row column"]) -> Int[np.ndarray, " row"]:
    """Number distinct rows from zero, in lexical order. Much faster than `np.unique(axis=0)`."""
    keys, count = np.zeros(len(rows), dtype=np.int64), 1
    # One sort of integers is several times faster than a lexical one, so columns become digits.
    for column in rows.T if len(rows) else ():
        radix = int(column.max()) - int(column.min()) + 1 if rows.dtype.kind == "i" else 2**63
        if radix * len(rows) < 2**63:
            digits = column.astype(np.int64) - column.min()
        else:
            digits, radix = _ranks(column), len(rows)
        if count * radix >= 2**63:
            keys, count = _ranks(keys), len(rows)
        keys, count = keys * radix + digits, count * radix
    return _ranks(keys)


def _ranks(values: np.ndarray) -> Int[np.ndarray, " value"]:
    return np.unique(values, return_inverse=True)[1].astype(np.int64, copy=False)


def rank_points(topology: Topology) -> Int[np.ndarray, " point"]:
    """Rank the points in an order that a translation by whole periods does not change."""
    return np.argsort(np.lexsort((*topology.shifts.T, topology.originals)))


def number_entities(
    topology: Topology, corners: Int[np.ndarray, "*entity corner"]
) -> Int[np.ndarray, "*entity"]:
    """Number vertices, edges or faces, given by their corners, so that periodic copies agree.

    In a mesh that is one or two elements thick, different edges can join the same two original
    points. The key therefore also holds each corner's shift from the first corner.
    """
    shifts = topology.shifts.astype(np.int64) - topology.shifts.min(initial=0)
    radix = 2 * int(shifts.max(initial=0)) + 1  # It leaves room for differences of either sign.
    keys = (topology.originals.astype(np.int64) * radix**3 + shifts @ radix ** np.arange(3))[
        corners
    ]
    keys = np.sort(keys.reshape(-1, corners.shape[-1]), axis=1)
    return number_rows(keys - keys[:, :1] % radix**3).reshape(corners.shape[:-1])


@lru_cache(maxsize=2)
def number_faces(topology: Topology) -> Int[np.ndarray, "element face"]:
    """Number the faces. Elements that touch, across the boundary too, share the face's number."""
    numbers = number_entities(topology, topology.elements[:, np.array(topology.element.faces)])
    numbers.flags.writeable = False
    return numbers


def number_nodes(topology: Topology, element: Element) -> Int[np.ndarray, "element node"]:
    """Number the nodes of a periodic field of type `element`, which may differ from the mesh's.

    In a planar cell, nodes above each other share a number. Its fields are then two-dimensional,
    so the height of the layer affects neither their accuracy nor the solvers.
    """
    if topology.is_planar and element.is_simplex:
        flat = replace(topology, shifts=topology.shifts * [1, 1, 0])
        ends = [(parents[0], parents[-1]) for parents in element.parents]
        return number_entities(flat, topology.elements[:, np.array(ends)])
    own = np.arange(element.size)
    if topology.is_planar:
        own = (element.nodes[:, None] * [1, 1, 0] == element.nodes).all(axis=-1).argmax(axis=1)
    numbers = np.empty((len(topology.elements), element.size), dtype=np.int64)
    count = 0
    for size in sorted({len(element.parents[node]) for node in own}):
        nodes = [node for node in np.unique(own) if len(element.parents[node]) == size]
        corners = topology.elements[:, np.array([element.parents[node] for node in nodes])]
        numbers[:, nodes] = count + number_entities(topology, corners)
        count = int(numbers[:, nodes].max()) + 1
    return numbers[:, own] if topology.is_planar else numbers

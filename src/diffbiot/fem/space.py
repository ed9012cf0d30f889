"""Finite-element spaces: the numbers of their unknowns, and the sparsity of their matrices."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse.csgraph import connected_components

from diffbiot.fem.domain import Domain, ScatterIndices
from diffbiot.fem.elements import Element
from diffbiot.solvers.sparse import BlockMatrix, Pattern, Vectors, as_graph, slice_rows, take


@dataclass(frozen=True, eq=False)
class Numbering:
    """The unknown at each element node, on the host. A node held at zero has the number `count`."""

    element: Element
    nodes: Int[np.ndarray, "element node"]
    count: int
    mask: Bool[np.ndarray, "node component case"] | None = None
    """False where one load case holds a component at zero, as on a mirror plane."""

    @staticmethod
    def of(
        element: Element,
        labels: Int[np.ndarray, "element node"],
        held: Bool[np.ndarray, "element node"] | None = None,
    ) -> "Numbering":
        """Number distinct labels by first use, so that neighbours lie close in memory."""
        free = labels.ravel() if held is None else labels[~held]
        distinct, first = np.unique(free, return_index=True)
        numbers = np.full(labels.max() + 1, len(distinct), dtype=np.int32)
        numbers[distinct[np.argsort(first)]] = np.arange(len(distinct))
        return Numbering(element, numbers[labels], len(distinct))

    def incidence(self) -> Any:
        """Which elements (rows) hold which unknowns (columns)."""
        starts = np.arange(0, self.nodes.size + 1, self.nodes.shape[1])
        entries = (np.ones(self.nodes.size, dtype=bool), self.nodes.flatten(), starts)
        return sp.csr_array(entries, shape=(len(self.nodes), self.count + 1))[:, :-1]

    def graph(self) -> Any:
        """Which unknowns share an element."""
        incidence = self.incidence()
        return as_graph(incidence.T @ incidence)

    def pieces(self) -> Int[np.ndarray, " node"]:
        """The number of each unknown's connected component."""
        # A star in each element joins the same unknowns as the whole graph does.
        hubs = np.repeat(self.nodes.min(axis=1), self.nodes.shape[1])
        links = (np.ones(len(hubs), dtype=bool), (hubs, self.nodes.ravel()))
        stars = sp.csr_array(links, shape=(self.count + 1,) * 2)[:-1, :-1]
        return connected_components(stars, directed=False)[1]


class Space(eqx.Module):
    """A finite-element space: a `Numbering` on the device, in the domain's batches."""

    nodes: Int[Array, "batch element node"]
    count: int = eqx.field(static=True)
    element: Element = eqx.field(static=True)

    def __init__(self, domain: Domain, numbering: Numbering) -> None:
        self.nodes, self.count = domain.batched(numbering.nodes), numbering.count
        self.element = numbering.element

    @property
    def target(self) -> ScatterIndices:
        return ScatterIndices(self.nodes, self.count)

    def numbering(self, mask: Bool[Array, "node component case"] | None) -> Numbering:
        """Back on the host, with the elements that fill the last batch."""
        nodes, on_host = jax.device_get((self.nodes, mask))
        return Numbering(self.element, nodes.reshape(-1, self.element.size), self.count, on_host)


def in_lanes(mask: Bool[np.ndarray, "node component case"]) -> np.ndarray:
    """With the idle cases that fill a vector register. They are held as the last case is."""
    return np.pad(mask, [(0, 0), (0, 0), (0, -mask.shape[-1] % 4)], mode="edge")


def with_held_row(field: Vectors) -> Vectors:
    """The field, followed by the zero that held nodes refer to."""
    return jnp.concatenate([field, jnp.zeros((1, *field.shape[1:]))])


class MatrixLayout(eqx.Module):
    """The sparsity of a matrix between two spaces, and where each element entry goes in it."""

    pattern: Pattern
    places: Int[Array, "batch element row column"]
    diagonal: Int[Array, " node"] | None

    def __init__(self, domain: Domain, rows: Numbering, columns: Numbering) -> None:
        width = columns.count + 1
        keys = rows.nodes[:, :, None].astype(np.int64) * width + columns.nodes[:, None, :]
        distinct, entries = _unique(keys.ravel())
        i, j = np.divmod(distinct, width)
        is_free = (i < rows.count) & (j < columns.count)
        i, j = i[is_free], j[is_free]
        starts, shape = np.searchsorted(i, np.arange(rows.count + 1)), (rows.count, columns.count)
        self.pattern, places = slice_rows(sp.csr_array((is_free[is_free], j, starts), shape=shape))
        # The entries of held nodes go to a place that is discarded.
        table = np.full(len(distinct), self.pattern.columns.size, dtype=np.int32)
        table[is_free] = places
        self.places = domain.batched(table[entries].reshape(*rows.nodes.shape, -1))
        self.diagonal = jax.device_put(table[is_free][i == j]) if rows is columns else None

    @property
    def target(self) -> ScatterIndices:
        return ScatterIndices(self.places, self.pattern.columns.size)

    def matrix(self, blocks: Float[Array, "place out in"]) -> BlockMatrix:
        return BlockMatrix(
            self.pattern, blocks.reshape(*self.pattern.columns.shape, *blocks.shape[1:])
        )

    def diagonal_blocks(self, blocks: Float[Array, "place out in"]) -> Float[Array, "node out in"]:
        assert self.diagonal is not None
        return take(blocks, self.diagonal)


def _unique(keys: Int[np.ndarray, " key"]) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with the inverse, for keys that are not negative. It may overwrite them."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.unique(keys, return_inverse=True)
    # With each key's position in its low bits, a plain sort does for the far slower `argsort`.
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    positions = keys & (2**bits - 1)
    keys >>= bits
    is_new = np.r_[True, keys[1:] != keys[:-1]]
    inverse = np.empty(len(keys), dtype=np.int32)
    inverse[positions] = np.cumsum(is_new, dtype=np.int32) - 1
    return keys[is_new], inverse


def interpolation(coarse: Numbering, fine: Numbering) -> Any:
    """The matrix that takes a linear field to the nodes of the quadratic one."""
    _, first = np.unique(fine.nodes, return_index=True)
    element, node = np.divmod(first[: fine.count], fine.element.size)
    weights = coarse.element.values(fine.element.nodes)[node]
    rows, corners = np.nonzero(weights)
    entries = (weights[rows, corners], (rows, coarse.nodes[element[rows], corners]))
    return sp.csr_array(entries, shape=(fine.count, coarse.count + 1))[:, :-1]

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
        return connected_components(self.graph(), directed=False)[1]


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
        graph = as_graph(rows.incidence().T @ columns.incidence())
        self.pattern, places = slice_rows(graph)
        # Counted back from the discarded place, which every absent entry then reads as.
        discarded = self.pattern.columns.size
        table: Any = sp.csr_array(
            ((discarded - places).astype(np.int32), graph.indices, graph.indptr), shape=graph.shape
        )
        table.resize((rows.count + 1, columns.count + 1))
        i, j = np.broadcast_arrays(rows.nodes[:, :, None], columns.nodes[:, None, :])
        self.places = domain.batched(discarded - table[i.ravel(), j.ravel()].reshape(i.shape))
        self.diagonal = (
            jax.device_put(discarded - table.diagonal()[:-1]) if rows is columns else None
        )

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


def interpolation(coarse: Numbering, fine: Numbering) -> Any:
    """The matrix that takes a linear field to the nodes of the quadratic one."""
    _, first = np.unique(fine.nodes, return_index=True)
    element, node = np.divmod(first[: fine.count], fine.element.size)
    weights = coarse.element.values(fine.element.nodes)[node]
    rows, corners = np.nonzero(weights)
    entries = (weights[rows, corners], (rows, coarse.nodes[element[rows], corners]))
    return sp.csr_array(entries, shape=(fine.count, coarse.count + 1))[:, :-1]

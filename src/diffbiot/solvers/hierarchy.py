"""Smoothed-aggregation multigrid whose numbers are all computed in JAX, from the matrix at hand.

Only the aggregates are frozen. That suits a matrix that is unknown at set-up, or changes by orders
of magnitude from place to place or from one time step to the next.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int
from pyamg.aggregation import fit_candidates

from diffbiot.solvers.aggregation import DENSE_LIMIT, aggregate
from diffbiot.solvers.banded import Band, narrowest_order
from diffbiot.solvers.multigrid import Correction, Cycle, damped_jacobi
from diffbiot.solvers.sparse import BlockDiagonal, BlockMatrix, Pattern, add_at, slice_rows, take

Graph = Any
Entries = Float[Array, "entry out in"]
"""The blocks of a matrix, in the order of its CSR graph."""

DIRECT_WORK = 1e9
"""A matrix is factorized if its unknowns times the square of its bandwidth are fewer."""


def as_graph(matrix: Any) -> Graph:
    graph = sp.csr_array(matrix != 0)
    graph.sort_indices()
    return graph


def _indices(values: np.ndarray) -> Array:
    return jax.device_put(values.astype(np.int32))


def _find(graph: Graph, rows: np.ndarray, columns: np.ndarray) -> Array:
    """The entries at these rows and columns."""
    keys = np.ravel_multi_index(graph.nonzero(), graph.shape)
    return _indices(np.searchsorted(keys, np.ravel_multi_index((rows, columns), graph.shape)))


def times(left: Array, right: Array) -> Array:
    """Products of small blocks, written so that XLA fuses them with the gathers around."""
    terms = [left[:, :, k, None] * right[:, None, k] for k in range(left.shape[-1])]
    return sum(terms[1:], start=terms[0])


class Sparsity(eqx.Module):
    """Between the entries of a graph and the slices of a `BlockMatrix`."""

    pattern: Pattern
    places: Int[Array, " entry"]
    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]

    def __init__(self, graph: Graph) -> None:
        self.pattern, places = slice_rows(graph)
        self.places, self.rows, self.columns = map(_indices, (places, *graph.nonzero()))

    def matrix(self, entries: Entries) -> BlockMatrix:
        slices, block = self.pattern.columns, entries.shape[1:]
        blocks = add_at(jnp.zeros((slices.size, *block)), self.places, entries)
        return BlockMatrix(self.pattern, blocks.reshape(*slices.shape, *block))


class _Product(eqx.Module):
    """The pairs of entries that meet in a product of sparse matrices, and where each goes."""

    left: Int[Array, " pair"]
    right: Int[Array, " pair"]
    target: Int[Array, " pair"]
    count: int = eqx.field(static=True)

    def __init__(self, left: Graph, right: Graph) -> None:
        rows, middles = left.nonzero()
        lengths = np.diff(right.indptr)[middles]
        ours = np.repeat(np.arange(len(rows)), lengths)
        theirs = np.arange(len(ours)) + (right.indptr[middles] - np.cumsum(lengths) + lengths)[ours]
        result = as_graph(left @ right)
        self.left, self.right, self.count = _indices(ours), _indices(theirs), result.nnz
        self.target = _find(result, rows[ours], right.indices[theirs])

    def __call__(self, left: Entries, right: Entries) -> Entries:
        terms = times(take(left, self.left), take(right, self.right))
        return add_at(jnp.zeros((self.count, *terms.shape[1:])), self.target, terms)


class Level(eqx.Module):
    """A matrix's graph, its aggregates and the levels below."""

    own: Sparsity
    up: Sparsity
    down: Sparsity
    diagonal: Int[Array, " node"]
    tentative: Float[Array, "node size mode"]
    homes: Int[Array, " node"]
    """Where the tentative blocks lie in the prolongation."""
    transposed: Int[Array, " entry"]
    products: tuple[_Product, _Product, _Product]
    probe: Float[Array, "node size case"]
    below: "Level | Band"

    def __init__(self, graph: Graph, places: np.ndarray, modes: np.ndarray) -> None:
        (count, size, mode_count), nodes = modes.shape, np.arange(len(modes))
        aggregates = sp.csr_array(aggregate(graph.astype(float)))
        labels = np.zeros(count, dtype=np.int32)  # a node without neighbours joins the first
        labels[aggregates.nonzero()[0]] = aggregates.nonzero()[1]
        members = sp.csr_array((np.ones(count), labels, np.arange(count + 1, dtype=np.int32)))
        tentative, coarse_modes = fit_candidates(members, modes.reshape(-1, mode_count))
        up = as_graph(graph @ as_graph(members))
        down, image = as_graph(up.T), as_graph(graph @ up)
        self.own, self.up, self.down = Sparsity(graph), Sparsity(up), Sparsity(down)
        self.diagonal, self.homes = _find(graph, nodes, nodes), _find(up, nodes, labels)
        self.tentative = jax.device_put(tentative.data)
        self.transposed = _find(up, *down.nonzero()[::-1])
        self.products = (
            _Product(graph, as_graph(members)),
            _Product(graph, up),
            _Product(down, image),
        )
        self.probe = jax.device_put(np.random.default_rng(0).normal(size=(count, size, 4)))
        self.below = plan(
            as_graph(down @ image),
            members.T @ places / np.bincount(labels)[:, None],
            coarse_modes.reshape(-1, mode_count, mode_count),
        )

    def solver(self, entries: Entries) -> Cycle:
        matrix, diagonal = self.own.matrix(entries), take(entries, self.diagonal)
        # An aggregate that is too small to turn leaves empty rows.
        inverse = jnp.linalg.inv(diagonal + jnp.eye(diagonal.shape[-1]) * (diagonal == 0))
        smoother = damped_jacobi(matrix, BlockDiagonal(inverse), self.probe)
        rough = self.products[0](entries, self.tentative)
        up = add_at(-times(take(smoother.blocks, self.up.rows), rough), self.homes, self.tentative)
        down = take(up, self.transposed).mT
        coarse = self.below.solver(self.products[2](down, self.products[1](entries, up)))
        correction = Correction(self.down.matrix(down), coarse, self.up.matrix(up))
        return Cycle(matrix, smoother, correction, jnp.ones(()))


def band_of(graph: Graph, places: Float[np.ndarray, "node 3"], size: int) -> Band | None:
    """The band of a matrix with `size` unknowns at each node, if it is worth factorizing."""
    if len(places) * size <= DENSE_LIMIT:
        return Band(graph, np.arange(len(places)), len(places))
    ranks, width = narrowest_order(graph, places)
    return Band(graph, ranks, width) if len(ranks) * width**2 * size**3 <= DIRECT_WORK else None


def plan(
    graph: Graph, places: Float[np.ndarray, "node 3"], modes: Float[np.ndarray, "node size mode"]
) -> Level | Band:
    """What approximates the inverse of any matrix on `graph` whose softest motions are `modes`."""
    return band_of(graph, places, modes.shape[1]) or Level(graph, places, modes)

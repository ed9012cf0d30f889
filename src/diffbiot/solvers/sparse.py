"""Sparse matrices of small dense blocks, laid out for a fast product under XLA.

Rows are cut into slices of equal width. The product is then one fused loop that reads each block
once and applies it to all load cases, which sit side by side in the last axis, followed by a sum
of each row's slices.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int

Vectors = Float[Array, "node component case"]
Entries = Float[Array, "entry out in"]
"""The blocks of a matrix, in the order of its CSR graph."""

_WIDEST_SLICE = 8
_SLICE_OVERHEAD = 2  # what summing a slice costs, in blocks


def take(array: Array, indices: Array) -> Array:
    """`array[indices]`, without the bounds handling that stops XLA from vectorizing."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Array, indices: Array, values: Array) -> Array:
    """The counterpart of `take`, which adds `values` to `array[indices]`, where that exists."""
    return array.at[indices].add(values, mode="drop", wrap_negative_indices=False)


def as_indices(values: np.ndarray) -> Array:
    return jax.device_put(values.astype(np.int32))


def as_graph(matrix: Any) -> Any:
    """The non-zero entries of a SciPy matrix, as a sorted Boolean CSR array."""
    graph = sp.csr_array(matrix != 0)
    graph.sort_indices()
    return graph


def block_products(left: Array, right: Array) -> Array:
    """Products of small blocks, written so that XLA fuses them with the gathers around."""
    terms = [left[:, :, k, None] * right[:, None, k] for k in range(left.shape[-1])]
    return sum(terms[1:], start=terms[0])


class Pattern(eqx.Module):
    """Where the blocks of a matrix are."""

    rows: Int[Array, " slice"]
    columns: Int[Array, "slice width"]
    row_count: int = eqx.field(static=True)


def slice_rows(matrix: Any) -> tuple[Pattern, Int[np.ndarray, " entry"]]:
    """The pattern of a CSR or BSR matrix, and the place of each entry in its flattened slices."""
    lengths = np.diff(matrix.indptr)

    def slices_of(width: int) -> np.ndarray:
        return np.maximum(-(-lengths // width), 1)

    widths = range(1, _WIDEST_SLICE + 1)
    width = min(widths, key=lambda w: slices_of(w).sum() * (w + _SLICE_OVERHEAD))
    slices = slices_of(width)
    first = (np.cumsum(slices) - slices) * width
    places = np.repeat(first - matrix.indptr[:-1], lengths) + np.arange(lengths.sum())
    columns = np.zeros(slices.sum() * width, dtype=np.int32)
    columns[places] = matrix.indices
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), slices)
    return Pattern(
        jax.device_put(rows), jax.device_put(columns.reshape(-1, width)), len(lengths)
    ), places


class BlockMatrix(eqx.Module):
    """A sparse matrix. `matrix @ vectors` applies it to every case at once."""

    pattern: Pattern
    blocks: Float[Array, "slice width out in"]

    @staticmethod
    def from_scipy(matrix: Any, block_shape: tuple[int, int]) -> "BlockMatrix":
        matrix = sp.bsr_array(sp.csr_array(matrix), blocksize=block_shape)
        pattern, places = slice_rows(matrix)
        blocks = np.zeros((pattern.columns.size, *block_shape))
        blocks[places] = matrix.data
        return BlockMatrix(
            pattern, jax.device_put(blocks.reshape(*pattern.columns.shape, *block_shape))
        )

    def __matmul__(self, vectors: Vectors) -> Vectors:
        slices, width, _, inputs = self.blocks.shape
        # A scalar matrix acts on each component.
        stacked = vectors.reshape(len(vectors), inputs, -1)
        product = jnp.zeros(())
        for k in range(width):
            product = _plus_blocks(product, self.blocks[:, k], self.pattern.columns[:, k], stacked)
        if slices > self.pattern.row_count:
            total = jnp.zeros((self.pattern.row_count, *product.shape[1:]))
            product = add_at(total, self.pattern.rows, product)
        return product.reshape(self.pattern.row_count, -1, vectors.shape[-1])


@partial(jax.jit, inline=True)  # traced once for all the blocks of a slice
def _plus_blocks(product: Array, blocks: Entries, columns: Array, vectors: Vectors) -> Array:
    # XLA fuses a gather only if each value that it yields is used once, so the row is gathered
    # anew for each output. Any shorter way to write this is ten times slower.
    columns = jnp.broadcast_to(columns[:, None], blocks.shape[:2])
    for j in range(blocks.shape[2]):
        product += blocks[:, :, j, None] * take(vectors[:, j], columns)
    return product


class SparseGraph(eqx.Module):
    """A CSR graph on the device, with the place of each entry in a `BlockMatrix`."""

    pattern: Pattern
    places: Int[Array, " entry"]
    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]

    def __init__(self, graph: Any) -> None:
        self.pattern, places = slice_rows(graph)
        self.places, self.rows, self.columns = map(as_indices, (places, *graph.nonzero()))

    def matrix(self, entries: Entries) -> BlockMatrix:
        slices, block = self.pattern.columns, entries.shape[1:]
        blocks = add_at(jnp.zeros((slices.size, *block)), self.places, entries)
        return BlockMatrix(self.pattern, blocks.reshape(*slices.shape, *block))


class BlockDiagonal(eqx.Module):
    """One block for each node."""

    blocks: Float[Array, "node out in"]

    def __matmul__(self, vectors: Vectors) -> Vectors:
        size = self.blocks.shape[-1]
        if size == 1:
            return self.blocks * vectors
        return sum((self.blocks[:, :, j, None] * vectors[:, None, j] for j in range(size)), start=0)  # pyright: ignore[reportReturnType]

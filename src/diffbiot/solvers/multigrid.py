"""Smoothed-aggregation multigrid: the V-cycle, and two ways to set up its levels.

`coarsen` computes the levels once, on the host, from a reference matrix. They then serve every
matrix that is near it, such as that of a deformed cell, at no further cost. The reference may be
singular.

`plan_levels` fixes only the aggregates, and JAX computes the levels from each matrix. That suits a
matrix that is unknown at set-up, or that changes by orders of magnitude from one time step to the
next. The matrix must be definite.
"""

from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Float, Int
from pyamg.aggregation import fit_candidates, standard_aggregation

from diffbiot.solvers.banded import Band, BandedCholesky, narrowest_order
from diffbiot.solvers.krylov import dot
from diffbiot.solvers.sparse import (
    BlockDiagonal,
    BlockMatrix,
    Entries,
    SparseGraph,
    Vectors,
    add_at,
    as_graph,
    as_indices,
    block_products,
    take,
)

Sparse = Any
"""A SciPy sparse array."""

DAMPING = 1.4
"""Jacobi's step, times the largest eigenvalue. Under 2, with room for an underestimate."""
DENSE_LIMIT = 800
"""A matrix with at most this many unknowns is treated as dense."""
DIRECT_WORK = 1e9
"""A matrix is factorized if its unknowns times the square of its bandwidth are fewer."""

_STRONG = 0.02  # weaker couplings, as between a stiff and a soft solid, join no aggregate


class LinearMap(Protocol):
    def __matmul__(self, vectors: Vectors, /) -> Vectors: ...


class DenseInverse(eqx.Module):
    """The inverse of the coarsest matrix."""

    inverse: Float[Array, "unknown unknown"]

    def __matmul__(self, vectors: Vectors) -> Vectors:
        return (self.inverse @ vectors.reshape(len(self.inverse), -1)).reshape(vectors.shape)


class CoarseCorrection(eqx.Module):
    """An approximate solve in a coarser space."""

    restriction: BlockMatrix
    solver: "DenseInverse | BandedCholesky | VCycle"
    prolongation: BlockMatrix

    def __matmul__(self, vectors: Vectors) -> Vectors:
        return self.prolongation @ (self.solver @ (self.restriction @ vectors))


class VCycle(eqx.Module):
    """A V-cycle: smooth, correct, smooth.

    It is positive definite for any positive semi-definite correction, so the correction may come
    from an earlier shape or material, multiplied by `gain`.
    """

    matrix: BlockMatrix
    smoother: LinearMap
    correction: LinearMap
    gain: Float[Array, ""]

    def __matmul__(self, load: Vectors) -> Vectors:
        x = self.smoother @ load
        x += self.gain * (self.correction @ (load - self.matrix @ x))
        return x + self.smoother @ (load - self.matrix @ x)


def damped_jacobi(matrix: BlockMatrix, inverse: BlockDiagonal, probe: Vectors) -> BlockDiagonal:
    """A convergent smoother, from power iterations that start at the random `probe`."""

    def step(_: int, state: tuple[Vectors, Array]) -> tuple[Vectors, Array]:
        x = state[0] / jnp.sqrt(dot(state[0], state[0]))
        image = matrix @ x
        following = inverse @ image
        return following, jnp.max(dot(image, following) / dot(x, image))

    _, largest = lax.fori_loop(0, 10, step, (probe, jnp.zeros(())))
    return BlockDiagonal(inverse.blocks * (DAMPING / largest))


def _noise_level(matrix: Sparse) -> float:
    """The energy below which a mode is rounding error, as when an aggregate is a loose grain.

    It is measured on the finest level, since the noise does not shrink with the coarser ones.
    """
    return 1e-12 * float(matrix.diagonal().max())


def dense_inverse(matrix: Sparse, noise: float | None = None) -> DenseInverse:
    """The pseudo-inverse, which leaves out the rigid motions."""
    diagonal, noise = matrix.diagonal(), noise or _noise_level(matrix)
    scale = np.where(diagonal > noise, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(matrix.toarray() * np.outer(scale, scale))
    vectors *= scale[:, None]
    kept = values > np.maximum(1e-10, noise * np.sum(vectors**2, axis=0))
    half = vectors[:, kept] / np.sqrt(values[kept])
    return DenseInverse(jax.device_put(half @ half.T))


def coarsen(
    matrix: Sparse,
    modes: Float[np.ndarray, "node component mode"],
    near: Sparse,
    noise: float | None = None,
) -> CoarseCorrection:
    """Build the coarse levels of `matrix`, on the host.

    `modes` span its near null space. Only nodes that are neighbours in the graph `near`
    share an aggregate.
    """
    (nodes, size, mode_count), noise = modes.shape, noise or _noise_level(matrix)
    aggregates = _aggregate(_strong_couplings(matrix, size).multiply(near))
    tentative, coarse_modes = fit_candidates(aggregates, modes.reshape(-1, mode_count))
    smoother = _block_diagonal(_jacobi_on_host(matrix, size, noise))
    prolongation = sp.csr_array(tentative) - smoother @ (matrix @ sp.csr_array(tentative))
    coarse = sp.csr_array(prolongation.T @ matrix @ prolongation)

    if coarse.shape[0] <= DENSE_LIMIT or aggregates.shape[1] > nodes / 2:  # pyright: ignore
        solver = dense_inverse(coarse, noise)
    else:
        coarse_near = (aggregates.T @ near.astype(float) @ aggregates) != 0
        solver = VCycle(
            BlockMatrix.from_scipy(coarse, (mode_count, mode_count)),
            BlockDiagonal(jax.device_put(_jacobi_on_host(coarse, mode_count, noise))),
            coarsen(coarse, coarse_modes.reshape(-1, mode_count, mode_count), coarse_near, noise),
            jax.device_put(np.float64(1)),
        )
    return CoarseCorrection(
        BlockMatrix.from_scipy(prolongation.T, (mode_count, size)),
        solver,
        BlockMatrix.from_scipy(prolongation, (size, mode_count)),
    )


def _aggregate(graph: Sparse) -> Sparse:
    graph = sp.csr_array(graph)
    graph.eliminate_zeros()
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return standard_aggregation(graph)[0]


def _strong_couplings(matrix: Sparse, size: int) -> Sparse:
    blocks: Sparse = sp.bsr_array(matrix, blocksize=(size, size))
    norms = sp.csr_array((np.linalg.norm(blocks.data, axis=(1, 2)), blocks.indices, blocks.indptr))
    scale = sp.diags_array(np.maximum(norms.diagonal(), 1e-300) ** -0.5)
    return (scale @ norms @ scale) > _STRONG


def _jacobi_on_host(matrix: Sparse, size: int, noise: float) -> Float[np.ndarray, "node size size"]:
    rows = np.arange(matrix.shape[0]).reshape(-1, size)
    entries = matrix[np.repeat(rows, size, axis=1).ravel(), np.tile(rows, size).ravel()]
    values, vectors = np.linalg.eigh(entries.reshape(-1, size, size))
    inverse = (vectors / np.where(values > noise, values, np.inf)[:, None]) @ vectors.mT
    jacobi, x = _block_diagonal(inverse), np.random.default_rng(0).normal(size=rows.size)
    for _ in range(15):
        x = jacobi @ (matrix @ (x / np.linalg.norm(x)))
    return inverse * (DAMPING / np.linalg.norm(x))


def _block_diagonal(blocks: Float[np.ndarray, "node size size"]) -> Sparse:
    count = np.arange(len(blocks) + 1)
    return sp.bsr_array((blocks, count[:-1], count)).tocsr()


def _find(graph: Sparse, rows: np.ndarray, columns: np.ndarray) -> Array:
    """The positions, in CSR order, of the entries at these rows and columns."""
    keys = np.ravel_multi_index(graph.nonzero(), graph.shape)
    return as_indices(np.searchsorted(keys, np.ravel_multi_index((rows, columns), graph.shape)))


class _SparseProduct(eqx.Module):
    """The pairs of entries that meet in a product of sparse matrices, and where each goes."""

    left: Int[Array, " pair"]
    right: Int[Array, " pair"]
    target: Int[Array, " pair"]
    count: int = eqx.field(static=True)

    def __init__(self, left: Sparse, right: Sparse) -> None:
        rows, middles = left.nonzero()
        lengths = np.diff(right.indptr)[middles]
        ours = np.repeat(np.arange(len(rows)), lengths)
        theirs = np.arange(len(ours)) + (right.indptr[middles] - np.cumsum(lengths) + lengths)[ours]
        result = as_graph(left @ right)
        self.left, self.right, self.count = as_indices(ours), as_indices(theirs), result.nnz
        self.target = _find(result, rows[ours], right.indices[theirs])

    def __call__(self, left: Entries, right: Entries) -> Entries:
        terms = block_products(take(left, self.left), take(right, self.right))
        return add_at(jnp.zeros((self.count, *terms.shape[1:])), self.target, terms)


class Level(eqx.Module):
    """One level's aggregates and sparsity. `solver` computes its numbers from a matrix."""

    graph: SparseGraph
    prolongation: SparseGraph
    restriction: SparseGraph
    diagonal: Int[Array, " node"]
    tentative: Float[Array, "node size mode"]
    homes: Int[Array, " node"]
    """Where the tentative blocks lie in the prolongation."""
    transposed: Int[Array, " entry"]
    times_tentative: _SparseProduct
    times_prolongation: _SparseProduct
    restriction_times: _SparseProduct
    probe: Float[Array, "node size case"]
    below: "Level | Band"

    def __init__(self, graph: Sparse, places: np.ndarray, modes: np.ndarray) -> None:
        (count, size, mode_count), nodes = modes.shape, np.arange(len(modes))
        aggregates = sp.csr_array(_aggregate(graph.astype(float)))
        labels = np.zeros(count, dtype=np.int32)  # a node without neighbours joins the first
        labels[aggregates.nonzero()[0]] = aggregates.nonzero()[1]
        members = sp.csr_array((np.ones(count), labels, np.arange(count + 1, dtype=np.int32)))
        tentative, coarse_modes = fit_candidates(members, modes.reshape(-1, mode_count))
        up = as_graph(graph @ as_graph(members))
        down, image = as_graph(up.T), as_graph(graph @ up)
        self.graph, self.prolongation, self.restriction = map(SparseGraph, (graph, up, down))
        self.diagonal, self.homes = _find(graph, nodes, nodes), _find(up, nodes, labels)
        self.tentative = jax.device_put(tentative.data)
        self.transposed = _find(up, *down.nonzero()[::-1])
        self.times_tentative = _SparseProduct(graph, as_graph(members))
        self.times_prolongation = _SparseProduct(graph, up)
        self.restriction_times = _SparseProduct(down, image)
        self.probe = jax.device_put(np.random.default_rng(0).normal(size=(count, size, 4)))
        self.below = plan_levels(
            as_graph(down @ image),
            members.T @ places / np.bincount(labels)[:, None],
            coarse_modes.reshape(-1, mode_count, mode_count),
        )

    def solver(self, entries: Entries) -> VCycle:
        matrix, diagonal = self.graph.matrix(entries), take(entries, self.diagonal)
        # An aggregate that is too small to turn leaves empty rows.
        inverse = jnp.linalg.inv(diagonal + jnp.eye(diagonal.shape[-1]) * (diagonal == 0))
        smoother = damped_jacobi(matrix, BlockDiagonal(inverse), self.probe)
        rough = self.times_tentative(entries, self.tentative)
        smoothing = block_products(take(smoother.blocks, self.prolongation.rows), rough)
        up = add_at(-smoothing, self.homes, self.tentative)
        down = take(up, self.transposed).mT
        coarse = self.below.solver(
            self.restriction_times(down, self.times_prolongation(entries, up))
        )
        correction = CoarseCorrection(
            self.restriction.matrix(down), coarse, self.prolongation.matrix(up)
        )
        return VCycle(matrix, smoother, correction, jnp.ones(()))


def band_of(graph: Sparse, places: Float[np.ndarray, "node 3"], size: int) -> Band | None:
    """The band of a matrix with `size` unknowns at each node, if it is worth factorizing."""
    if len(places) * size <= DENSE_LIMIT:
        return Band(graph, np.arange(len(places)), len(places))
    ranks, width = narrowest_order(graph, places)
    return Band(graph, ranks, width) if len(ranks) * width**2 * size**3 <= DIRECT_WORK else None


def plan_levels(
    graph: Sparse, places: Float[np.ndarray, "node 3"], modes: Float[np.ndarray, "node size mode"]
) -> Level | Band:
    """Plan a preconditioner for any matrix on `graph` whose near null space is `modes`."""
    return band_of(graph, places, modes.shape[1]) or Level(graph, places, modes)

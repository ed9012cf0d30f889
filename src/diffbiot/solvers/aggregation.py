"""The set-up of smoothed-aggregation multigrid, done once on the host."""

from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from pyamg.aggregation import fit_candidates, standard_aggregation

from diffbiot.solvers.multigrid import DAMPING, Correction, Cycle, Dense
from diffbiot.solvers.sparse import BlockDiagonal, BlockMatrix

Sparse = Any

DENSE_LIMIT = 800
"""Unknowns that are inverted outright."""

_STRONG = 0.02  # weaker couplings, as between a stiff and a soft solid, join no aggregate


def _rounding(matrix: Sparse) -> float:
    """Energies under this are noise, as when an aggregate holds a whole loose grain.

    It is measured on the finest level, since the noise does not shrink with the coarser ones.
    """
    return 1e-12 * float(matrix.diagonal().max())


def dense_inverse(matrix: Sparse, noise: float | None = None) -> Dense:
    """The pseudo-inverse, which leaves out the rigid motions."""
    diagonal, noise = matrix.diagonal(), noise or _rounding(matrix)
    scale = np.where(diagonal > noise, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(matrix.toarray() * np.outer(scale, scale))
    vectors *= scale[:, None]
    kept = values > np.maximum(1e-10, noise * np.sum(vectors**2, axis=0))
    half = vectors[:, kept] / np.sqrt(values[kept])
    return Dense(jax.device_put(half @ half.T))


def coarsen(
    matrix: Sparse,
    modes: Float[np.ndarray, "node component mode"],
    near: Sparse,
    noise: float | None = None,
) -> Correction:
    """The levels below `matrix`.

    `modes` are its motions of least energy. Only nodes that are neighbours in the graph `near`
    share an aggregate.
    """
    (nodes, size, mode_count), noise = modes.shape, noise or _rounding(matrix)
    aggregates = aggregate(_strong_couplings(matrix, size).multiply(near))
    tentative, coarse_modes = fit_candidates(aggregates, modes.reshape(-1, mode_count))
    smoother = _block_diagonal(_damped_jacobi(matrix, size, noise))
    prolongation = sp.csr_array(tentative) - smoother @ (matrix @ sp.csr_array(tentative))
    coarse = sp.csr_array(prolongation.T @ matrix @ prolongation)

    if coarse.shape[0] <= DENSE_LIMIT or aggregates.shape[1] > nodes / 2:  # pyright: ignore
        solver = dense_inverse(coarse, noise)
    else:
        coarse_near = (aggregates.T @ near.astype(float) @ aggregates) != 0
        solver = Cycle(
            BlockMatrix.from_scipy(coarse, (mode_count, mode_count)),
            BlockDiagonal(jax.device_put(_damped_jacobi(coarse, mode_count, noise))),
            coarsen(coarse, coarse_modes.reshape(-1, mode_count, mode_count), coarse_near, noise),
            jax.device_put(np.float64(1)),
        )
    return Correction(
        BlockMatrix.from_scipy(prolongation.T, (mode_count, size)),
        solver,
        BlockMatrix.from_scipy(prolongation, (size, mode_count)),
    )


def aggregate(graph: Sparse) -> Sparse:
    graph = sp.csr_array(graph)
    graph.eliminate_zeros()
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return standard_aggregation(graph)[0]


def _strong_couplings(matrix: Sparse, size: int) -> Sparse:
    blocks: Sparse = sp.bsr_array(matrix, blocksize=(size, size))
    norms = sp.csr_array((np.linalg.norm(blocks.data, axis=(1, 2)), blocks.indices, blocks.indptr))
    scale = sp.diags_array(np.maximum(norms.diagonal(), 1e-300) ** -0.5)
    return (scale @ norms @ scale) > _STRONG


def _damped_jacobi(matrix: Sparse, size: int, noise: float) -> Float[np.ndarray, "node size size"]:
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

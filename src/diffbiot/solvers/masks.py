"""Multigrid for load cases that share a matrix, but hold different unknowns at zero."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float

from diffbiot.solvers.multigrid import LinearMap, coarsen, dense_inverse
from diffbiot.solvers.sparse import Vectors

_DENSE_LIMIT = 150  # low, since each mask has an inverse of its own


class Masked(eqx.Module):
    """An operator that neither reads nor writes the unknowns that are held."""

    operator: LinearMap
    mask: Bool[Array, "node component case"]

    def __matmul__(self, vectors: Vectors) -> Vectors:
        return jnp.where(self.mask, self.operator @ jnp.where(self.mask, vectors, 0), 0)


class CorrectionByMask(eqx.Module):
    """One coarse correction for each distinct mask. The other arguments are those of `coarsen`."""

    corrections: tuple[LinearMap, ...]
    columns: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """Those that each correction serves. A scalar matrix has one for each component and case."""
    size: int = eqx.field(static=True)

    def __init__(
        self,
        matrix: Any,
        modes: Float[np.ndarray, "node size mode"],
        near: Any,
        mask: Bool[np.ndarray, "node component case"],
    ) -> None:
        def correction(free: np.ndarray) -> LinearMap:
            kept = sp.diags_array(free.astype(float))
            held = sp.csr_array(kept @ matrix @ kept + sp.diags_array(matrix.diagonal() * ~free))
            if len(free) <= _DENSE_LIMIT:
                return dense_inverse(held)
            return coarsen(held, modes * free.reshape(len(modes), -1, 1), near)

        flat, alike = mask.reshape(matrix.shape[0], -1).T, {}
        for column, free in enumerate(flat):
            alike.setdefault(free.tobytes(), []).append(column)
        self.columns, self.size = tuple(map(tuple, alike.values())), modes.shape[1]
        self.corrections = tuple(correction(flat[columns[0]]) for columns in self.columns)

    def __matmul__(self, vectors: Vectors) -> Vectors:
        stacked = vectors.reshape(len(vectors), self.size, -1)
        pairs = zip(self.corrections, self.columns, strict=True)
        parts = [correction @ stacked[..., np.array(columns)] for correction, columns in pairs]
        order = np.argsort(np.concatenate(self.columns))
        return jnp.concatenate(parts, axis=-1)[..., order].reshape(vectors.shape)


def uncoupled(
    diagonal: Float[Array, "node size size"], mask: Bool[Array, "node component case"]
) -> Float[Array, "node size size"]:
    """Diagonal blocks whose inverse commutes with every mask, so that a smoother stays stable."""
    if diagonal.shape[-1] == 1:
        return diagonal
    return jnp.where((mask[:, :, None] == mask[:, None]).all(axis=-1), diagonal, 0)

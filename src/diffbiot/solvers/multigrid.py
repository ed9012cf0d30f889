"""Multigrid cycles, applied in JAX."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffbiot.solvers.banded import Factor
from diffbiot.solvers.krylov import dot
from diffbiot.solvers.sparse import BlockDiagonal, BlockMatrix, Vectors

DAMPING = 1.4
"""Jacobi's step, times the largest eigenvalue. Under 2, with room for an underestimate."""


class Dense(eqx.Module):
    """The inverse of the coarsest matrix."""

    inverse: Float[Array, "unknown unknown"]

    def __matmul__(self, vectors: Vectors) -> Vectors:
        return (self.inverse @ vectors.reshape(len(self.inverse), -1)).reshape(vectors.shape)


class Correction(eqx.Module):
    """An approximate solve in a coarser space."""

    restriction: BlockMatrix
    solver: "Dense | Factor | Cycle"
    prolongation: BlockMatrix

    def __matmul__(self, vectors: Vectors) -> Vectors:
        return self.prolongation @ (self.solver @ (self.restriction @ vectors))


class Cycle(eqx.Module):
    """A V-cycle: smooth, correct, smooth.

    It is positive definite for any positive semi-definite correction, so the correction may come
    from an earlier shape or material, multiplied by `gain`.
    """

    matrix: BlockMatrix
    smoother: BlockDiagonal
    correction: Correction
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

"""Assembled operators with their constraints and preconditioners, ready for a Krylov solver."""

from dataclasses import replace
from typing import Any, ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffbiot.fem.domain import invert
from diffbiot.fem.space import MatrixLayout, Numbering
from diffbiot.solvers.banded import BandedCholesky
from diffbiot.solvers.krylov import dot
from diffbiot.solvers.masks import Masked, uncoupled
from diffbiot.solvers.multigrid import (
    CoarseCorrection,
    DenseInverse,
    LinearMap,
    VCycle,
    damped_jacobi,
)
from diffbiot.solvers.sparse import (
    BlockDiagonal,
    BlockMatrix,
    Vectors,
    add_at,
    block_products,
    take,
)

Projectors = Float[Array, "node size size"]
Pair = tuple[Vectors, Vectors]
"""A vector field and a pressure, or the loads on them."""


class Subspace(eqx.Module):
    """The fields among which a solution is sought. By default they are all fields of a space.

    Periodic nodes and nodes that are always zero need no constraint here. A `Numbering` gives
    them no unknown of their own, which makes the matrix smaller.
    """

    free: Projectors | None = None
    """Projects each node's value on the directions that no support holds."""
    ties: Float[Array, "node size tie"] | None = None
    """Orthonormal fields along which held nodes may move together, as under a rigid plate."""
    pieces: Int[Array, " node"] | None = None
    """If given, the fields have zero mean on each of these connected pieces."""
    piece_sizes: Float[Array, "piece #component #case"] | None = None
    """Infinite where the mask holds a piece, so that its mean is left alone."""
    mask: Bool[Array, "node component case"] | None = None
    """A `Numbering`'s mask."""

    @staticmethod
    def without_constants(numbering: Numbering) -> "Subspace":
        """For an operator whose null space is a constant on each connected piece."""
        pieces = numbering.pieces()
        sizes, mask = np.bincount(pieces).astype(float)[:, None, None], numbering.mask
        if mask is not None:
            floats = np.ones((len(sizes), *mask.shape[1:]), dtype=bool)
            np.logical_and.at(floats, pieces, mask)
            sizes = np.where(floats, sizes, np.inf)
        pieces, sizes, mask = jax.device_put((pieces, sizes, mask))
        return Subspace(pieces=pieces, piece_sizes=sizes, mask=mask)

    def project(self, vectors: Vectors) -> Vectors:
        """The orthogonal projection on the subspace."""
        if self.pieces is not None and self.piece_sizes is not None:
            sums = jnp.zeros((len(self.piece_sizes), *vectors.shape[1:]))
            means = add_at(sums, self.pieces, vectors) / self.piece_sizes
            vectors = vectors - take(means, self.pieces)
        return self.without_reactions(vectors)

    def without_reactions(self, forces: Vectors) -> Vectors:
        """Remove what the supports take up. That projects a matrix's product, which has no mean."""
        return _plus_along(self.free_part(forces), self.ties, forces)

    def free_part(self, vectors: Vectors) -> Vectors:
        if self.mask is not None:
            return jnp.where(self.mask, vectors, 0)
        return vectors if self.free is None else BlockDiagonal(self.free) @ vectors


def _plus_along(start: Vectors, fields: Array | None, vectors: Vectors) -> Vectors:
    """start + Σ f (f·v) over the fields f."""
    if fields is None:
        return start
    return start + fields @ jnp.tensordot(fields, vectors, ((0, 1), (0, 1)))


def block_inverse(blocks: Float[Array, "node out in"]) -> BlockDiagonal:
    return BlockDiagonal(1 / blocks if blocks.shape[-1] == 1 else invert(blocks.transpose(1, 2, 0)))


def held_diagonal(diagonal: Projectors, free: Projectors) -> Projectors:
    """Diagonal blocks for the held directions, which keep a constrained matrix invertible.

    They have the size of the node's own block. An empty row gets the least of the others, and not
    1, so that the preconditioner does not depend on the units.
    """
    size = diagonal.shape[-1]
    mean = jnp.trace(diagonal, axis1=1, axis2=2)[:, None, None] / size
    least = jnp.min(mean, where=mean > 0, initial=jnp.inf)
    filler = jnp.where(jnp.isfinite(least), least, 1)
    return (jnp.eye(size) - free) * jnp.where(mean > 0, mean, filler)


class Operator(eqx.Module):
    """A matrix that is positive definite on a subspace, with its preconditioner."""

    is_definite: ClassVar[bool] = True

    matrix: BlockMatrix
    subspace: Subspace
    jacobi: BlockDiagonal
    inverse: LinearMap | None
    """An approximate inverse, with the tied nodes held."""
    tie_modes: Float[Array, "node size tie"] | None
    """Fields that move the tied nodes, each of unit energy."""

    @staticmethod
    def of(layout: MatrixLayout, blocks: Array, subspace: Subspace, inverse: Any) -> "Operator":
        matrix, diagonal = layout.matrix(blocks), layout.diagonal_blocks(blocks)
        free, modes = subspace.free, subspace.ties
        if free is not None:
            held = held_diagonal(diagonal, free)
            diagonal = block_products(block_products(free, diagonal), free) + held
        if modes is not None:
            if isinstance(inverse, BandedCholesky):  # then it stays exact with one tie
                modes -= subspace.free_part(inverse @ subspace.free_part(matrix @ modes))
            modes /= jnp.sqrt(dot(modes, matrix @ modes))
        return Operator(matrix, subspace, block_inverse(diagonal), inverse, modes)

    def with_smoothing(self, probe: Vectors) -> "Operator":
        """With Jacobi's step before and after the coarse correction, and not beside it.

        That takes two more products for each iteration, and saves a third of a saddle point's.
        """
        jacobi, coarse, mask = self.jacobi, self.inverse, self.subspace.mask
        assert coarse is not None and self.subspace.free is None
        if mask is not None:
            jacobi = BlockDiagonal(uncoupled(jacobi.blocks, mask))
        smoother = damped_jacobi(self.matrix, jacobi, probe)
        if mask is not None:
            smoother, coarse = Masked(smoother, mask), Masked(coarse, mask)
        return replace(self, inverse=VCycle(self.matrix, smoother, coarse, jnp.ones(())))

    def project(self, vector: Vectors) -> Vectors:
        return self.subspace.project(vector)

    def multiply(self, vector: Vectors) -> Vectors:
        return self.subspace.without_reactions(self.matrix @ vector)

    def divide_by_diagonal(self, vector: Vectors) -> Vectors:
        return self.jacobi @ vector

    def precondition(self, vector: Vectors) -> Vectors:
        if self.inverse is None:
            result = self.jacobi @ vector
        else:
            result = self.inverse @ self.subspace.free_part(vector)
        if isinstance(self.inverse, CoarseCorrection | DenseInverse):  # these have no smoother
            result += self.jacobi @ vector
        return _plus_along(self.subspace.free_part(result), self.tie_modes, vector)


class SchurPreconditioner(Protocol):
    """Approximate inverses of a saddle point's Schur complement. An `Operator` is one."""

    @property
    def subspace(self) -> Subspace: ...
    def precondition(self, vector: Vectors) -> Vectors: ...
    def divide_by_diagonal(self, vector: Vectors) -> Vectors: ...


class SaddlePoint(eqx.Module):
    """The matrix [[A, G], [Gᵀ, −C]] of Stokes' or Biot's equations, preconditioned by blocks."""

    is_definite: ClassVar[bool] = False

    primal: Operator
    """A."""
    gradient: BlockMatrix
    """G."""
    divergence: BlockMatrix
    """Gᵀ."""
    penalty: BlockMatrix | None
    """C."""
    schur: SchurPreconditioner

    def project(self, vector: Pair) -> Pair:
        field, pressure = vector
        return self.primal.project(field), self.schur.subspace.project(pressure)

    def multiply(self, vector: Pair) -> Pair:
        field, pressure = vector
        force = self.primal.matrix @ field + self.gradient @ pressure
        volume = self.divergence @ field
        if self.penalty:
            volume -= self.penalty @ pressure
        return (
            self.primal.subspace.without_reactions(force),
            self.schur.subspace.without_reactions(volume),
        )

    def precondition(self, vector: Pair) -> Pair:
        force, volume = vector
        return self.primal.precondition(force), self.schur.precondition(volume)

    def divide_by_diagonal(self, vector: Pair) -> Pair:
        force, volume = vector
        return self.primal.divide_by_diagonal(force), self.schur.divide_by_diagonal(volume)

"""Operators confined to the fields that boundary conditions allow."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffbiot.fem.domain import Domain
from diffbiot.fem.elliptic import block_inverse, rigid_motions
from diffbiot.fem.space import Layout, Numbering
from diffbiot.solvers.banded import Band, Factor
from diffbiot.solvers.hierarchy import Level, Sparsity, as_graph, band_of, plan, times
from diffbiot.solvers.krylov import dot
from diffbiot.solvers.multigrid import Correction, Cycle
from diffbiot.solvers.sparse import BlockDiagonal, BlockMatrix, Vectors, add_at, take

Blocks = Float[Array, "place size size"]
Projectors = Float[Array, "node size size"]


def _along(fields: Float[Array, "node size tie"], vectors: Vectors) -> Vectors | float:
    """Σ f (f·v) over the fields f."""
    return fields @ jnp.tensordot(fields, vectors, ((0, 1), (0, 1))) if fields.size else 0.0


class Subspace(eqx.Module):
    """The fields in which each node moves in its free directions, and tied nodes move as one."""

    free: Projectors
    ties: Float[Array, "node size tie"]
    """Orthonormal fields, which have no share in the free directions."""

    def __matmul__(self, vectors: Vectors) -> Vectors:
        return BlockDiagonal(self.free) @ vectors + _along(self.ties, vectors)


def _held_apart(diagonal: Projectors, free: Projectors) -> Projectors:
    """What stands on the diagonal for the directions that are not free."""
    size = diagonal.shape[-1]
    mean = jnp.trace(diagonal, axis1=1, axis2=2)[:, None, None] / size
    return (jnp.eye(size) - free) * jnp.where(mean > 0, mean, 1)


class Inversion(eqx.Module):
    """Approximates the inverse of any matrix that is assembled in `layout`."""

    layout: Layout
    sparsity: Sparsity
    levels: Level | Band

    @staticmethod
    def of(domain: Domain, nodes: Numbering, places: np.ndarray, size: int) -> "Inversion":
        graph = as_graph(nodes.incidence().T @ nodes.incidence())
        levels = plan(graph, places, rigid_motions(places, size))
        return Inversion(Layout(domain, nodes, nodes), Sparsity(graph), levels)

    @staticmethod
    def exact(layout: Layout, nodes: Numbering, places: np.ndarray) -> "Inversion | None":
        """For three unknowns at a node, if their band is narrow enough to factorize."""
        graph = as_graph(nodes.incidence().T @ nodes.incidence())
        band = band_of(graph, places, 3)
        return band and Inversion(layout, Sparsity(graph), band)

    def solver(self, blocks: Blocks, free: Projectors) -> Factor | Cycle:
        diagonal, sparsity = self.layout.diagonal, self.sparsity
        assert diagonal is not None
        entries = times(take(free, sparsity.rows), take(blocks, sparsity.places))
        entries = times(entries, take(free, sparsity.columns))
        held = add_at(jnp.zeros_like(blocks), diagonal, _held_apart(take(blocks, diagonal), free))
        return self.levels.solver(entries + take(held, sparsity.places))


class Confined(eqx.Module):
    """A positive definite matrix on a subspace, as a `System`."""

    matrix: BlockMatrix
    subspace: Subspace
    jacobi: BlockDiagonal
    inverse: Factor | Cycle | Correction
    """With tied nodes held. A `Correction` is on linear elements, so Jacobi is added to it."""
    ties: Float[Array, "node size tie"]
    """Fields that move the tied nodes, each of unit energy."""

    @staticmethod
    def of(layout: Layout, blocks: Blocks, subspace: Subspace, inverse: Any) -> "Confined":
        assert layout.diagonal is not None
        matrix, diagonal = layout.matrix(blocks), take(blocks, layout.diagonal)
        free, ties = subspace.free, subspace.ties
        jacobi = block_inverse(times(times(free, diagonal), free) + _held_apart(diagonal, free))
        if ties.size:
            if isinstance(inverse, Factor):  # then the preconditioner is exact with one tie too
                ties -= BlockDiagonal(free) @ (inverse @ (BlockDiagonal(free) @ (matrix @ ties)))
            ties /= jnp.sqrt(dot(ties, matrix @ ties))
        return Confined(matrix, subspace, jacobi, inverse, ties)

    def multiply(self, vector: Vectors) -> Vectors:
        return self.subspace @ (self.matrix @ vector)

    def divide_by_diagonal(self, vector: Vectors) -> Vectors:
        return self.jacobi @ vector

    def precondition(self, vector: Vectors) -> Vectors:
        free = BlockDiagonal(self.subspace.free)
        result = self.inverse @ (free @ vector)
        if isinstance(self.inverse, Correction):
            result += self.jacobi @ vector
        return free @ result + _along(self.ties, vector)

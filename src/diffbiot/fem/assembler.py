"""The assembly of a positive definite operator, together with its preconditioner.

On quadratic elements the preconditioner is nodal block Jacobi plus a V-cycle on the linear
elements of the same mesh, so both matrices are assembled. Below the linear elements, the levels
are algebraic (`solvers/multigrid.py`).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Int

from diffbiot.fem.domain import Domain, QuadratureGeometry, ScatterIndices
from diffbiot.fem.elements import Element
from diffbiot.fem.operators import Operator, Projectors, Subspace, block_inverse, held_diagonal
from diffbiot.fem.space import MatrixLayout, Numbering, interpolation
from diffbiot.solvers import multigrid
from diffbiot.solvers.banded import Band, BandedCholesky
from diffbiot.solvers.masks import CorrectionByMask, Masked, uncoupled
from diffbiot.solvers.multigrid import CoarseCorrection, DenseInverse, Level, VCycle
from diffbiot.solvers.sparse import (
    BlockMatrix,
    SparseGraph,
    Vectors,
    add_at,
    as_indices,
    block_products,
    take,
)

Blocks = Float[Array, "place out in"]
"""An assembled matrix, as a `MatrixLayout` orders it."""
ReferenceMatrices = Callable[[QuadratureGeometry, Element, slice], Any]
"""Gives, in NumPy, the matrices of an element type for a range of the reference mesh's elements."""

_ELEMENTS_AT_ONCE = 8192


class Assembler(eqx.Module):
    """The set-up of an operator on one space, which serves every shape and material.

    To use it, compute a form's matrices for each of `elements`, let `Domain.assemble` add them
    into `targets`, and pass the sums to `operator`.

    Args:
        domain: The elements.
        numbering: Their unknowns.
        positions: The coordinates of each element's nodes.
        components: The unknowns at a node: 1, or 3 for a displacement.
        reference: If the matrix is roughly known at set-up, its element matrices. The algebraic
            levels are then built once. Without it, they are computed for each matrix.
    """

    elements: tuple[Element, ...] = eqx.field(static=True)
    layouts: tuple[MatrixLayout, ...]
    levels: "_FrozenLevels | _RecomputedLevels | None"
    """The preconditioner of the last of `layouts`."""
    coarsening: "_LinearElements | None"
    mask: Bool[Array, "node component case"] | None

    def __init__(
        self,
        domain: Domain,
        numbering: Numbering,
        positions: Float[np.ndarray, "element node 3"],
        components: int,
        reference: ReferenceMatrices | None = None,
    ) -> None:
        element, linear = numbering.element, numbering.element.of_order(1)
        corners, vertices, spaces = numbering.nodes[:, : linear.size], numbering, [numbering]
        self.levels = self.coarsening = None
        self.mask = jax.device_put(numbering.mask)
        if element.order == 2:
            vertices = Numbering.of(linear, corners, held=corners == numbering.count)
            if numbering.mask is not None:
                vertices = replace(vertices, mask=numbering.mask[_nodes_at(vertices, numbering)])
            if reference is None:
                nodes = linear.values(element.nodes) @ positions[:, : linear.size]
                self.levels = _RecomputedLevels.direct(numbering, nodes, components)
        if self.levels is None and vertices.count:  # in a thin channel all may be on the wall
            if reference is None:
                self.levels = _RecomputedLevels.of(vertices, positions, components)
            else:
                matrix = _assemble_on_host(domain, vertices, positions, components, reference)
                self.levels = _FrozenLevels(matrix, vertices, positions, components)
            if element.order == 2:
                self.coarsening = _LinearElements(vertices, numbering)
                spaces.append(vertices)
        self.elements = tuple(space.element for space in spaces)
        self.layouts = tuple(MatrixLayout(domain, space, space) for space in spaces)

    @property
    def targets(self) -> list[ScatterIndices]:
        return [layout.target for layout in self.layouts]

    def operator(self, assembled: Sequence[Blocks], subspace: Subspace | None = None) -> Operator:
        """The operator of the assembled matrices, on the fields of `subspace`; by default all."""
        subspace = subspace or Subspace(mask=self.mask)
        free, coarsening, inverse = subspace.free, self.coarsening, None
        if self.levels:
            if coarsening and free is not None:
                free = take(free, coarsening.nodes)
            inverse = self.levels.solver(self.layouts[-1], assembled[-1], free)
            if coarsening:
                inverse = CoarseCorrection(coarsening.restriction, inverse, coarsening.prolongation)
        return Operator.of(self.layouts[0], assembled[0], subspace, inverse)


class _LinearElements(eqx.Module):
    """The transfers between a quadratic space and the linear one on its vertices."""

    restriction: BlockMatrix
    prolongation: BlockMatrix
    nodes: Int[Array, " vertex"]
    """The quadratic node at each vertex."""

    def __init__(self, vertices: Numbering, quadratic: Numbering) -> None:
        matrix = interpolation(vertices, quadratic)
        self.restriction = BlockMatrix.from_scipy(matrix.T, (1, 1))
        self.prolongation = BlockMatrix.from_scipy(matrix, (1, 1))
        self.nodes = as_indices(_nodes_at(vertices, quadratic))


def _nodes_at(vertices: Numbering, quadratic: Numbering) -> Int[np.ndarray, " vertex"]:
    nodes = np.zeros(vertices.count + 1, dtype=int)
    nodes[vertices.nodes] = quadratic.nodes[:, : vertices.element.size]
    return nodes[:-1]


class _FrozenLevels(eqx.Module):
    """Multigrid whose finest level follows the matrix, and whose others are the reference's."""

    coarse: CoarseCorrection | DenseInverse | CorrectionByMask
    mask: Bool[Array, "node component case"] | None
    reference_diagonal: Float[Array, " node"]
    probe: Vectors

    def __init__(self, matrix: Any, vertices: Numbering, positions: np.ndarray, size: int) -> None:
        self.mask = jax.device_put(vertices.mask)
        if vertices.mask is None and matrix.shape[0] <= multigrid.DENSE_LIMIT:
            self.coarse = multigrid.dense_inverse(matrix)
        else:
            places, near = _unwrap(vertices, positions)
            levels = (matrix, rigid_motions(places, size), near)
            self.coarse = (
                multigrid.coarsen(*levels)
                if vertices.mask is None
                else CorrectionByMask(*levels, vertices.mask)
            )
        self.reference_diagonal = jax.device_put(matrix.diagonal().reshape(-1, size).sum(axis=1))
        self.probe = jax.device_put(np.random.default_rng(0).normal(size=(vertices.count, size, 4)))

    def solver(
        self, layout: MatrixLayout, blocks: Blocks, free: Projectors | None
    ) -> VCycle | DenseInverse:
        assert free is None, "the reference matrix knows no supports"
        matrix, diagonal = layout.matrix(blocks), layout.diagonal_blocks(blocks)
        stiffening = jnp.trace(diagonal, axis1=1, axis2=2) / self.reference_diagonal
        gain = jnp.exp(-jnp.mean(jnp.log(stiffening)))
        if isinstance(self.coarse, DenseInverse):
            return DenseInverse(gain * self.coarse.inverse)
        if self.mask is not None:
            diagonal = uncoupled(diagonal, self.mask)
        smoother = multigrid.damped_jacobi(matrix, block_inverse(diagonal), self.probe)
        if self.mask is not None:
            return VCycle(matrix, Masked(smoother, self.mask), Masked(self.coarse, self.mask), gain)
        return VCycle(matrix, smoother, self.coarse, gain)


class _RecomputedLevels(eqx.Module):
    """A banded factorization, or else multigrid, that is computed anew for each matrix."""

    graph: SparseGraph
    plan: Level | Band

    @staticmethod
    def of(numbering: Numbering, positions: np.ndarray, size: int) -> "_RecomputedLevels":
        graph, places = numbering.graph(), _node_positions(numbering, positions)
        plan = multigrid.plan_levels(graph, places, rigid_motions(places, size))
        return _RecomputedLevels(SparseGraph(graph), plan)

    @staticmethod
    def direct(
        numbering: Numbering, positions: np.ndarray, size: int
    ) -> "_RecomputedLevels | None":
        """A factorization, if the band is narrow enough."""
        graph = numbering.graph()
        band = multigrid.band_of(graph, _node_positions(numbering, positions), size)
        return band and _RecomputedLevels(SparseGraph(graph), band)

    def solver(
        self, layout: MatrixLayout, blocks: Blocks, free: Projectors | None
    ) -> BandedCholesky | VCycle:
        assert free is not None and layout.diagonal is not None, "supports make it definite"
        graph = self.graph
        entries = block_products(take(free, graph.rows), take(blocks, graph.places))
        entries = block_products(entries, take(free, graph.columns))
        held = held_diagonal(layout.diagonal_blocks(blocks), free)
        held = add_at(jnp.zeros_like(blocks), layout.diagonal, held)
        return self.plan.solver(entries + take(held, graph.places))


def _assemble_on_host(
    domain: Domain,
    numbering: Numbering,
    positions: np.ndarray,
    size: int,
    reference: ReferenceMatrices,
) -> Any:
    total: Any = 0
    for start in range(0, len(numbering.nodes), _ELEMENTS_AT_ONCE):
        some = slice(start, start + _ELEMENTS_AT_ONCE)
        geometry = QuadratureGeometry.of(domain.geometry, positions[some], domain.rule)
        blocks = reference(geometry, numbering.element, some)
        unknowns = numbering.nodes[some, :, None] * size + np.arange(size, dtype=np.int32)
        i, j = np.broadcast_arrays(unknowns[:, :, None, :, None], unknowns[:, None, :, None, :])
        shape = ((numbering.count + 1) * size,) * 2
        total += sp.csr_array((blocks.ravel(), (i.ravel(), j.ravel())), shape=shape)
    return total[:-size, :-size]


def _node_positions(numbering: Numbering, positions: np.ndarray) -> Float[np.ndarray, "node 3"]:
    """One position for each node. A periodic node has several, and gets the lowest."""
    nodes = numbering.nodes.ravel()
    everywhere = positions[:, : numbering.element.size].reshape(-1, 3)
    lowest_last = np.argsort(-everywhere @ np.array([1.0, 1.1, 1.3]))
    places = np.zeros((numbering.count + 1, 3))
    places[nodes[lowest_last]] = everywhere[lowest_last]
    return places[:-1]


def _unwrap(numbering: Numbering, positions: np.ndarray) -> tuple[np.ndarray, Any]:
    """One position for each node, and the graph of the nodes that are neighbours there.

    A rotation jumps across a periodic boundary, so no aggregate may straddle one.
    """
    places, nodes = _node_positions(numbering, positions), numbering.nodes
    moved = (places.take(nodes, axis=0, mode="clip") != positions[:, : nodes.shape[1]]).any(axis=-1)
    at_home = np.where(moved, numbering.count, nodes)
    return places, Numbering(numbering.element, at_home, numbering.count).graph()


def rigid_motions(places: np.ndarray, size: int) -> Float[np.ndarray, "node size mode"]:
    """The translations and rotations of these points; for a scalar field, the constant."""
    shifts = np.tile(np.eye(size), (len(places), 1, 1))
    if size == 1:
        return shifts
    centred = places - places.mean(axis=0)
    turns = np.cross(np.eye(3), centred[:, None] / np.ptp(centred)).swapaxes(1, 2)
    return np.concatenate([shifts, turns], axis=2)

"""The assembly of a scalar operator whose preconditioner is its own factorization."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from diffbiot.fem.assembler import Blocks
from diffbiot.fem.domain import Domain, ScatterIndices
from diffbiot.fem.elements import Element
from diffbiot.fem.operators import Operator, Subspace
from diffbiot.fem.space import MatrixLayout, Numbering
from diffbiot.solvers.cholesky import Elimination, SparseCholesky, plan_elimination
from diffbiot.solvers.sparse import SparseGraph, Vectors, as_indices, take

_MOST_NODES = 40_000  # Ordering more would take seconds, and seldom give a factor that fits.
_MOST_ENTRIES = 10_000_000  # of the factors, which then take some 0.4 GB to compute


class DirectAssembler(eqx.Module):
    """It is used as an `Assembler` is. Each distinct mask has a factor of its own."""

    elements: tuple[Element, ...] = eqx.field(static=True)
    layout: MatrixLayout
    graph: SparseGraph
    elimination: Elimination
    masks: "_Masks | None"

    @staticmethod
    def of(domain: Domain, numbering: Numbering) -> "DirectAssembler | None":
        """None if the factors would be too large."""
        if numbering.count > _MOST_NODES:
            return None
        graph, masks = numbering.graph(), None if numbering.mask is None else _Masks(numbering.mask)
        elimination = plan_elimination(graph, _MOST_ENTRIES // (len(masks.free) if masks else 1))
        if elimination is None:
            return None
        layout = MatrixLayout(domain, numbering, numbering)
        return DirectAssembler((numbering.element,), layout, SparseGraph(graph), elimination, masks)

    @property
    def targets(self) -> list[ScatterIndices]:
        return [self.layout.target]

    def operator(self, assembled: Sequence[Blocks]) -> Operator:
        graph, masks = self.graph, self.masks
        entries = take(assembled[0], graph.places).ravel()
        if masks is None:
            return Operator.of(self.layout, assembled[0], Subspace(), self.elimination(entries))

        def factorized(free: Array) -> SparseCholesky:
            return self.elimination(entries * take(free, graph.rows) * take(free, graph.columns))

        inverse = _ByMask(masks, jax.vmap(factorized)(masks.free))
        return Operator.of(self.layout, assembled[0], Subspace(mask=masks.mask), inverse)


class _Masks(eqx.Module):
    """The distinct masks of a scalar matrix, which has a column for each component and case."""

    mask: Bool[Array, "node component case"]
    free: Bool[Array, "mask node"]
    columns: Int[Array, "mask slot"]
    """Those that have each mask, repeated to fill the row."""
    slots: Int[Array, " column"]

    def __init__(self, mask: Bool[np.ndarray, "node component case"]) -> None:
        free, kinds = np.unique(mask.reshape(len(mask), -1).T, axis=0, return_inverse=True)
        width = np.bincount(kinds.ravel()).max()
        columns = np.array([np.resize(np.flatnonzero(kinds == k), width) for k in range(len(free))])
        self.mask, self.free = jax.device_put((mask, free))
        self.columns = as_indices(columns)
        self.slots = as_indices(np.unique(columns, return_index=True)[1])


class _ByMask(eqx.Module):
    masks: _Masks
    factors: SparseCholesky

    def __matmul__(self, vectors: Vectors) -> Vectors:
        stacked = vectors.reshape(len(vectors), -1)
        solve = jax.vmap(SparseCholesky.__matmul__, (0, 1), 1)
        solutions = solve(self.factors, stacked[:, self.masks.columns]).reshape(len(vectors), -1)
        return solutions[:, self.masks.slots].reshape(vectors.shape)

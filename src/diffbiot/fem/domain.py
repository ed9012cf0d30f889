"""Integration over a set of elements, a batch at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from diffbiot.fem.elements import Element
from diffbiot.fem.quadrature import Rule, rule
from diffbiot.solvers.sparse import add_at, take

# On a CPU a batch's arrays should stay in cache; an accelerator needs enough work to fill it.
_POINTS_PER_BATCH = {"cpu": 256, "accelerator": 131_072}


def _cofactor(m: Any, i: int, j: int) -> Any:
    return m[i - 2][j - 2] * m[i - 1][j - 1] - m[i - 2][j - 1] * m[i - 1][j - 2]


def determinant(matrices: Any) -> Any:
    """Of 3×3 matrices in the first two axes, from NumPy or JAX."""
    return sum(matrices[0][j] * _cofactor(matrices, 0, j) for j in range(3))


def trace(matrix: Any) -> Any:
    """Of one 3×3 matrix. Under `vmap`, `jnp.trace` takes longer than all the rest of a density."""
    return matrix[0, 0] + matrix[1, 1] + matrix[2, 2]


def invert(matrices: Any) -> Any:
    """The inverses of 3×3 matrices in the first two axes, in the last two axes."""
    # In one expression for all nine entries, which XLA compiles as one loop and not as ten.
    xp = matrices.__array_namespace__()
    m = xp.tile(matrices, (2, 2, *(1,) * (matrices.ndim - 2)))
    cofactors = m[1:4, 1:4] * m[2:5, 2:5] - m[1:4, 2:5] * m[2:5, 1:4]
    return xp.moveaxis(cofactors / determinant(matrices), (0, 1), (-1, -2))


class QuadratureGeometry(NamedTuple):
    """The geometry of a batch of elements at their quadrature points, in NumPy or JAX."""

    rule: Rule
    inverse: Float[Array, "element point 3 3"]
    """∂ξ_r/∂y_j at [j, r]."""
    weights: Float[Array, "element point"]
    """The volume that each point stands for."""

    @staticmethod
    def of(
        geometry: Element, corners: Any, quadrature: Rule, present: Any = 1.0
    ) -> "QuadratureGeometry":
        """Map the reference element onto elements with these node positions."""
        slopes = geometry.gradients(quadrature.points)
        xp = corners.__array_namespace__()
        jacobians = xp.einsum("qra,eaj->rjeq", slopes, corners, optimize=True)
        weights = determinant(jacobians) * quadrature.weights * present
        return QuadratureGeometry(quadrature, invert(jacobians), weights)

    def values(self, element: Element) -> Float[np.ndarray, "point node"]:
        """The shape functions of `element`."""
        return element.values(self.rule.points)

    def gradients(self, element: Element) -> Float[Array, "element point node 3"]:
        """Their gradients in space."""
        slopes = element.gradients(self.rule.points)
        xp: Any = self.inverse.__array_namespace__()
        return xp.einsum("qra,eqjr->eqaj", slopes, self.inverse, optimize=True)

    def field_values(
        self, element: Element, nodal: Float[Array, "element node ..."]
    ) -> Float[Array, "element point ..."]:
        """The field that has these values at the nodes of `element`."""
        return jnp.einsum("qa,ea...->eq...", self.values(element), nodal)

    def field_gradients(
        self, element: Element, nodal: Float[Array, "element node component case"]
    ) -> Float[Array, "element point component 3 case"]:
        """The gradient of that field."""
        # In this order, the cases stay the innermost axis of the product.
        over_nodes = (((2,), (1,)), ((0,), (0,)))
        return lax.dot_general(self.gradients(element), nodal, over_nodes).swapaxes(2, 3)

    def integral(self, values: Float[Array, "element point ..."]) -> Float[Array, "element ..."]:
        """The integral over each element."""
        return jnp.einsum("eq,eq...->e...", self.weights, values)


@dataclass(frozen=True, eq=False)
class ScatterIndices:
    """Where assembly adds each contribution: `index` gives its row, out of `count` rows."""

    index: Int[Array, "batch element ..."]
    count: int


class Domain(eqx.Module):
    """Elements in equal batches, so that memory does not grow with the mesh.

    The last element is repeated, with no weight, to fill the last batch.
    """

    nodes: Int[Array, "batch element node"]
    present: Float[Array, "batch element 1"]
    geometry: Element = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def __init__(
        self, geometry: Element, elements: Int[np.ndarray, "element node"], degree: int
    ) -> None:
        points = len(rule(geometry, degree).weights)
        budget = _POINTS_PER_BATCH["cpu" if jax.default_backend() == "cpu" else "accelerator"]
        batches = -(-len(elements) * max(points, 4) // budget)
        shape = (batches, -(-len(elements) // batches))
        present = np.arange(np.prod(shape)) < len(elements)
        self.present = jax.device_put(present.reshape(*shape, 1).astype(float))
        self.nodes = _in_batches(elements, shape)
        self.geometry, self.degree = geometry, degree

    @property
    def rule(self) -> Rule:
        return rule(self.geometry, self.degree)

    @property
    def total(self) -> ScatterIndices:
        """The target of one row from each batch."""
        return ScatterIndices(jnp.zeros((len(self.nodes), 1), int), 1)

    def batched(self, indices: Int[np.ndarray, "element ..."]) -> Int[Array, "batch element ..."]:
        """Arrange integers that belong to the elements as the elements are arranged."""
        return _in_batches(indices, self.nodes.shape[:2])

    def half(self, which: Int[ArrayLike, ""], data: Any) -> tuple["Domain", Any]:
        """The first (0) or the second (1) half of the batches, and of the batched `data`."""
        size, shared = -(-len(self.nodes) // 2), len(self.nodes) % 2
        domain, data = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, which * (size - shared), size), (self, data)
        )
        present = domain.present.at[0].multiply(1 - which * shared)  # The first half has that one.
        return eqx.tree_at(lambda domain: domain.present, domain, present), data

    def integrate(
        self, points: Array, kernel: Callable[[QuadratureGeometry, Any], Any], data: Any = None
    ) -> Any:
        """The sum of `kernel(geometry, data)` over the batches; `data` is a batched pytree."""
        return jax.tree.map(lambda part: part.sum(axis=0), self.map(points, kernel, data))

    def map(
        self, points: Array, kernel: Callable[[QuadratureGeometry, Any], Any], data: Any = None
    ) -> Any:
        """`kernel(geometry, data)` for each batch, stacked."""

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def one(batch: tuple) -> Any:
            return kernel(self._map(points, *batch[:2]), batch[2])

        return lax.map(one, (self.nodes, self.present, data))

    def volume(self, points: Array) -> Float[Array, ""]:
        return _volume(points, self)

    def assemble(
        self,
        points: Array,
        kernel: Callable[[QuadratureGeometry, Any], Sequence[Array]],
        targets: Sequence[ScatterIndices],
        data: Any = None,
    ) -> list[Array]:
        """Add each of the arrays that `kernel(geometry, data)` returns into its target.

        An index equal to the target's count is discarded, as for a node that is held fixed.
        """

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        @jax.jit  # traced once, for the shapes and for the loop
        def contributions(nodes: Array, present: Array, data: Any) -> Sequence[Array]:
            return kernel(self._map(points, nodes, present), data)

        def add(totals: list[Array], batch: tuple) -> tuple[list[Array], None]:
            triples = zip(totals, batch[0], contributions(*batch[1:]), strict=True)
            return [add_at(t, i.ravel(), c.reshape(i.size, -1)) for t, i, c in triples], None

        inputs = (self.nodes, self.present, data)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        shapes = [
            (target.count, *part.shape[target.index.ndim - 1 :])
            for target, part in zip(targets, jax.eval_shape(contributions, *one), strict=True)
        ]
        # XLA adds flat rows three times faster than blocks.
        zeros = [jnp.zeros((count, prod(block))) for count, *block in shapes]
        totals, _ = lax.scan(add, zeros, ([target.index for target in targets], *inputs))
        return [total.reshape(shape) for total, shape in zip(totals, shapes, strict=True)]

    def _map(self, points: Array, nodes: Array, present: Array) -> QuadratureGeometry:
        return QuadratureGeometry.of(self.geometry, take(points, nodes), self.rule, present)


def _sum_of_weights(points: Array, domain: Domain) -> Float[Array, ""]:
    return domain.integrate(points, lambda geometry, _: geometry.weights.sum())


_volume = jax.custom_jvp(_sum_of_weights)


@_volume.defjvp
def _volume_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """One pass over the mesh, however many derivatives are then taken."""
    points, domain = primals

    def kernel(geometry: QuadratureGeometry, _: None) -> list[Array]:
        return [
            geometry.weights.sum()[None],
            geometry.integral(geometry.gradients(domain.geometry)),
        ]

    targets = [domain.total, ScatterIndices(domain.nodes, len(points))]
    volume, slopes = domain.assemble(points, kernel, targets)
    return volume[0], jnp.tensordot(slopes, tangents[0])


def _in_batches(indices: np.ndarray, shape: tuple[int, ...]) -> Array:
    filler = np.repeat(indices[-1:], np.prod(shape) - len(indices), axis=0)
    filled = np.concatenate([indices, filler], dtype=np.int32)
    return jax.device_put(filled.reshape(*shape, *indices.shape[1:]))

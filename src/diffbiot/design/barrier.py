"""A penalty that keeps the elements valid. Even a one-to-one map can invert a coarse element.

With F an element's mean deformation gradient in the lattice's frame, and b the Bernstein
coefficients of its Jacobian determinant, which bound that from below, its health has two parts:

    upright = b / (mean reference Jacobian × |F e₁| |F e₂| |F e₃|),
    even = 3 / (|F| |F⁻¹|).

The first falls to 0 as the element is sheared flat or starts to fold, and does not mind squeezing
along the lattice's axes. The second falls as it becomes a needle or a leaf, where it is too stiff;
its floor lets a channel narrow about fourteenfold, which cuts the flow 40,000 times. Health under
a floor costs the square of the shortfall, and no design under a quarter of one is evaluated.
"""

from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffbiot.design.space import DesignSpace
from diffbiot.fem.domain import determinant
from diffbiot.fem.elements import Element
from diffbiot.geometry.cell import topology_of
from diffbiot.geometry.elements import jacobian_bounds
from diffbiot.geometry.mirrors import Mirror, Sector
from diffbiot.geometry.subdivision import jacobian_basis

WATCHED_MARGIN = 0.1
"""A margin under this is low."""

_UPRIGHT_FLOOR = 0.05
_EVEN_FLOOR = 0.15
_ROWS_AT_ONCE = 64
_SAMPLES_AT_ONCE = 24_000  # of the Jacobian; so many stay in the cache

Rows = Int[np.ndarray, " row"]


class Margins(NamedTuple):
    """The low margins of one design. Most designs have few or none."""

    rows: Rows
    values: Float[np.ndarray, " row"]
    points: Float[np.ndarray, "point 3"]


class Barrier(eqx.Module):
    """Gives the margin of each measure of health: its ratio to its floor, less 1."""

    space: DesignSpace
    elements: Int[Array, "element node"]
    fractions: Float[Array, "point 3"]
    inverses: Float[Array, "3 3 element"]
    """Of the reference elements' Jacobians at their centres."""
    mean_jacobians: Float[Array, " element"]
    floors: Float[Array, "element bound"]
    limits: Float[Array, " element"]
    """An element that is more upright than this has no low margin of that kind."""
    distinct: Int[Array, " distinct"]
    """The elements that `margins` looks at. The others are their mirror images."""

    def __init__(self, space: DesignSpace, mirrors: tuple[Mirror, ...] = ()) -> None:
        cell = space.reference
        elements, lattice = cell.elements, np.asarray(cell.lattice)
        element = topology_of(cell).element
        fractions = np.asarray(cell.points) @ np.linalg.inv(lattice)
        bounds = jacobian_bounds(element, fractions[elements])
        means = bounds.mean(axis=1)
        health = bounds / means[:, None]
        # An element that starts out poor may lose half of what it has.
        floors = np.minimum(_UPRIGHT_FLOOR, np.minimum(health / 2, health - 1e-3))
        limits = _watched(floors.max(axis=1))
        floors = np.pad(floors, [(0, 0), (0, 1)], constant_values=_EVEN_FLOOR)
        inverses = np.linalg.inv(_centre_slopes(element) @ fractions[elements]).transpose(1, 2, 0)
        self.space = space
        self.distinct = jax.device_put(np.flatnonzero(Sector.of(cell, mirrors).elements))
        (
            self.elements,
            self.fractions,
            self.inverses,
            self.mean_jacobians,
            self.floors,
            self.limits,
        ) = jax.device_put((elements.astype(np.int32), fractions, inverses, means, floors, limits))

    @np.errstate(divide="ignore", invalid="ignore")  # A collapsed element has NaN, which is low.
    def margins(self, design: np.ndarray) -> Margins:
        points = np.asarray(_moved(self, design))
        suspects, count = self._suspects(points), self.floors.shape[1]
        table = self._table(points, suspects).ravel()
        low = np.flatnonzero(~(table >= WATCHED_MARGIN))
        return Margins(suspects[low // count] * count + low % count, table[low], points)

    @np.errstate(divide="ignore", invalid="ignore")
    def chosen(self, margins: Margins, rows: Rows) -> Float[np.ndarray, " row"]:
        """Any of the margins, however high."""
        elements, bounds = np.divmod(rows, self.floors.shape[1])
        return self._table(margins.points, elements)[np.arange(len(rows)), bounds]

    def least_margins(self, fractions: Float[np.ndarray, "point 3"]) -> tuple[Any, Any]:
        """Each element's least margin and its row, with the cell's points anywhere."""
        return jax.device_get(_least_margins(self, fractions))

    def node_slopes(self, nodes: Float[np.ndarray, "row node 3"], rows: np.ndarray) -> np.ndarray:
        """The gradients of some margins in the positions of their elements' nodes."""
        padded = np.pad(np.arange(len(rows)), (0, -len(rows) % _ROWS_AT_ONCE))
        batches = padded.reshape(-1, _ROWS_AT_ONCE)
        parts = [_node_slopes(self, nodes[some], rows[some]) for some in batches]
        return np.concatenate([nodes[:0], *parts])[: len(rows)]

    def slopes(self, design: np.ndarray, rows: Rows) -> Float[np.ndarray, "row variable"]:
        """The gradients of some of the margins."""
        if not len(rows):
            return np.empty((0, len(design)))
        padded = np.pad(rows, (0, -len(rows) % _ROWS_AT_ONCE)).reshape(-1, _ROWS_AT_ONCE)
        return np.concatenate([_slopes(self, design, some) for some in padded])[: len(rows)]

    def _table(self, points: np.ndarray, which: np.ndarray) -> Float[np.ndarray, "element bound"]:
        if not len(which):
            return np.empty((0, self.floors.shape[1]))
        return self._margins(points[np.asarray(self.elements)[which]], which)

    def _margins(self, nodes: Any, which: Any) -> Float[Any, "element bound"]:
        """The nodes may be a NumPy or a JAX array."""
        xp, element = nodes.__array_namespace__(), topology_of(self.space.reference).element
        means, floors = xp.asarray(self.mean_jacobians)[which], xp.asarray(self.floors)[which]
        inverses, bounds = xp.asarray(self.inverses)[..., which], jacobian_bounds(element, nodes)
        lengths, even = _measures(
            xp.einsum("ire,erj->ije", inverses, _centre_slopes(element) @ nodes)
        )
        health = xp.column_stack([bounds / (means * lengths)[:, None], even])
        return (health - floors) / _scales(floors)

    def _suspects(self, points: Float[np.ndarray, "point 3"]) -> Int[np.ndarray, " element"]:
        """The elements that may have a low margin. The others are cleared by the coefficients of
        the undivided element, which are fewer, and no higher than the least of the barrier's."""
        slopes, fit = _screen(topology_of(self.space.reference).element)
        which, coordinates = np.asarray(self.distinct), np.ascontiguousarray(points.T)
        elements, means = np.asarray(self.elements)[which].T, np.asarray(self.mean_jacobians)[which]
        least, centres = np.empty(len(which)), np.empty((3, 3, len(which)))
        for start in range(0, len(which), step := _SAMPLES_AT_ONCE // len(fit)):
            nodes = coordinates.take(elements[:, (some := slice(start, start + step))], axis=1)
            # Single precision will do, since a margin is low well before it costs anything.
            jacobians = slopes @ (nodes - nodes[:, :1]).astype(np.float32)
            jacobians = jacobians.reshape(3, 3, len(fit) + 1, -1)  # by space, reference and place
            least[some] = (fit @ determinant(jacobians[:, :, 1:]) / means[some]).min(axis=0)
            centres[..., some] = jacobians[:, :, 0]
        inverses = np.asarray(self.inverses).take(which, axis=-1)
        lengths, even = _measures(np.einsum("ire,jre->ije", inverses, centres))
        is_upright = least >= np.asarray(self.limits)[which] * lengths
        return which[~(is_upright & (even >= _watched(_EVEN_FLOOR)))]


def _measures(edges: Float[Any, "3 3 element"]) -> tuple[Any, Any]:
    """|F e₁| |F e₂| |F e₃| and `even`, from the rows F e_i."""
    squares = (edges**2).sum(axis=1)
    # The squared areas of the three faces, by Lagrange's identity.
    faces = sum(
        squares[i - 1] * squares[i] - (edges[i - 1] * edges[i]).sum(axis=0) ** 2 for i in range(3)
    )
    return squares.prod(axis=0) ** 0.5, 3 * determinant(edges) / (
        squares.sum(axis=0) * faces
    ) ** 0.5


def _scales(floors: Any) -> Any:
    return abs(floors).clip(min=1e-3)


def _watched(floors: Any) -> Any:
    """The health under which a margin is low."""
    return floors + WATCHED_MARGIN * _scales(np.asarray(floors))


def _centre_slopes(element: Element) -> Float[np.ndarray, "3 node"]:
    """The gradients of the corners' shape functions, at the centre of the straight element."""
    slopes = element.of_order(1).gradients(element.corners.mean(axis=0)[None])[0]
    return np.pad(slopes, [(0, 0), (0, element.size - len(element.corners))])


@cache
def _screen(element: Element) -> tuple[np.ndarray, np.ndarray]:
    """The shape functions' gradients at the centre and at the determinant's samples, and the map
    from those samples to its Bernstein coefficients."""
    basis = jacobian_basis(element)
    slopes = np.concatenate([_centre_slopes(element)[None], element.gradients(basis.nodes)])
    slopes = slopes.swapaxes(0, 1).reshape(-1, element.size)
    return slopes.astype(np.float32), basis.bounding_matrix(0).T.astype(np.float32)


@jax.jit
def _moved(barrier: Barrier, design: Array) -> Array:
    return barrier.fractions + barrier.space.displacements(design)


@jax.jit
def _least_margins(barrier: Barrier, fractions: Array) -> tuple[Array, Array]:
    margins = barrier._margins(fractions[barrier.elements], slice(None))
    return margins.min(axis=1), margins.argmin(axis=1) + margins.shape[1] * jnp.arange(len(margins))


@jax.jit
def _node_slopes(barrier: Barrier, nodes: Array, rows: Array) -> Array:
    def margin(nodes: Array, element: Array, bound: Array) -> Array:
        return barrier._margins(nodes[None], element[None])[0, bound]

    return jax.vmap(jax.grad(margin))(nodes, *divmod(rows, barrier.floors.shape[1]))


@jax.jit
def _slopes(barrier: Barrier, design: Array, rows: Array) -> Array:
    def margin(design: Array, element: Array, bound: Array) -> Array:
        points = barrier.elements[element]
        nodes = barrier.fractions[points] + barrier.space.displacements(design, points)
        return barrier._margins(nodes[None], element[None])[0, bound]

    return jax.vmap(jax.grad(margin), (None, 0, 0))(design, *divmod(rows, barrier.floors.shape[1]))

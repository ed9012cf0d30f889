"""Multigrid for a network: (A x)_i = g_i x_i + Σ_j c_ij (x_i − x_j), with c and g not negative.

Viscous friction, Darcy's law and diffusion all take this form on a grid. The host chooses the
aggregates once. Each coarse level is a network again, whose conductances c and grounds g are sums
of the fine ones, so JAX computes it anew for any densities or boundary conditions.

Aggregates avoid links that are weak beside the nodes that they join, such as a throat
between two pores. A W-cycle with an enlarged correction makes up for the constant interpolation.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Array, Float, Int

from diffbiot.geometry.connectivity import components
from diffbiot.solvers.sparse import add_at, as_indices, take

Values = Float[Array, " node"]

_COARSEST = 300  # nodes of the level that is inverted
_STRONG = 0.07  # the least share of a node's conductance by which it joins an aggregate
_LEAST_COARSENING = 3.5  # A W-cycle visits each level twice as often as the one above.
_DAMPING = 0.85  # Jacobi's step. The eigenvalues of D⁻¹A are at most 2.
_GAIN = 1.8  # of the coarse correction. The cycle is positive definite below 2.
_SPILL_COST = 4  # of a link outside the table, in links inside it


class Links(eqx.Module):
    """Each node's neighbours. A link's number is its place in the table, or else in the spill."""

    table: Int[Array, "slot node"]
    """An unused slot holds the node itself."""
    spill: Int[Array, "2 link"]
    """The two ends of the links that do not fit in the table."""

    @property
    def count(self) -> int:
        return self.table.size + self.spill.shape[1]

    def split(self, values: Array) -> tuple[Array, Array]:
        """The values of the table and of the spill, from those of all links by number."""
        return values[: self.table.size].reshape(self.table.shape), values[self.table.size :]


class Laplacian(eqx.Module):
    """A network's matrix. A node with no conductance and no ground is held at zero.

    A conductance must be the same from both ends of its link, and zero in an unused slot.
    """

    links: Links
    grounds: Values
    conductances: Float[Array, "slot node"]
    spilled: Float[Array, " link"] | None = None

    def __matmul__(self, x: Values) -> Values:
        product = self.grounds * x
        for conductances, neighbours in zip(self.conductances, self.links.table, strict=True):
            product += conductances * (x - take(x, neighbours))  # exactly zero for a constant
        if self.spilled is None:
            return product
        first, second = self.links.spill
        return add_at(product, first, self.spilled * (take(x, first) - take(x, second)))

    def inverse_diagonal(self) -> Values:
        diagonal = self.grounds + self.conductances.sum(axis=0)
        if self.spilled is not None:
            diagonal = add_at(diagonal, self.links.spill[0], self.spilled)
        return jnp.where(diagonal == 0, 0, 1 / diagonal)

    def inverse(self) -> Float[Array, "node node"]:
        """With a slight ground at every node, for the parts that have none."""
        count, scale = len(self.grounds), jnp.sqrt(self.inverse_diagonal())
        between = jnp.zeros((count, count))
        between = between.at[jnp.arange(count), self.links.table].add(self.conductances)
        if self.spilled is not None:
            between = between.at[tuple(self.links.spill)].add(self.spilled)
        scale = jnp.outer(scale, scale)
        return scale * jnp.linalg.inv((1 + 1e-10) * jnp.eye(count) - scale * between)


class Cycle(eqx.Module):
    """A network's matrix with its multigrid cycle, as a system for a Krylov method."""

    matrix: Laplacian
    jacobi: Values
    aggregates: Int[Array, " node"]
    below: "Cycle | Float[Array, 'coarse coarse']"

    def multiply(self, vector: Array) -> Array:
        return (self.matrix @ vector.ravel()).reshape(vector.shape)

    def divide_by_diagonal(self, vector: Array) -> Array:
        return self.jacobi.reshape(vector.shape) * vector

    def precondition(self, vector: Array) -> Array:
        return self._cycle(vector.ravel()).reshape(vector.shape)

    def _cycle(self, load: Values) -> Values:
        step, below = _DAMPING * self.jacobi, self.below
        x = step * load
        count = len(below.jacobi if isinstance(below, Cycle) else below)
        coarse = add_at(jnp.zeros(count), self.aggregates, load - self.matrix @ x)
        coarse = below._twice(coarse) if isinstance(below, Cycle) else below @ coarse
        x += jnp.where(step > 0, _GAIN * take(coarse, self.aggregates), 0)
        return x + step * (load - self.matrix @ x)

    def _twice(self, load: Values) -> Values:
        """Two cycles, as a loop so that each level is compiled once."""

        def improve(count: Array, state: tuple[Values, Values]) -> tuple[Values, Values]:
            x = state[0] + self._cycle(state[1])
            return x, lax.cond(count == 0, lambda: load - self.matrix @ x, lambda: load)

        return lax.fori_loop(0, 2, improve, (jnp.zeros_like(load), load))[0]


class Network(eqx.Module):
    """The links of a network, and the aggregates of all its coarser levels."""

    links: Links
    aggregates: Int[Array, " node"]
    targets: Int[Array, " link"]
    """The coarse link that each link is part of. One inside an aggregate points past the last."""
    below: "Network | Links"

    def cycle(self, matrix: Laplacian) -> Cycle:
        """A part with no ground is singular, which is harmless if its load sums to zero."""
        below, targets = self.below, self.links.split(self.targets)
        links = below.links if isinstance(below, Network) else below
        sums = add_at(jnp.zeros(links.count), targets[0], matrix.conductances)
        if matrix.spilled is not None:
            sums = add_at(sums, targets[1], matrix.spilled)
        grounds = add_at(jnp.zeros(links.table.shape[1]), self.aggregates, matrix.grounds)
        conductances, spilled = links.split(sums)
        coarse = Laplacian(links, grounds, conductances, spilled if spilled.size else None)
        solver = below.cycle(coarse) if isinstance(below, Network) else coarse.inverse()
        return Cycle(matrix, matrix.inverse_diagonal(), self.aggregates, solver)


def plan_network(
    neighbours: Int[np.ndarray, "slot node"],
    strengths: Float[np.ndarray, "slot node"],
    places: Int[np.ndarray, "3 node"],
) -> Network:
    """Choose the aggregates, on the host.

    Args:
        neighbours: Each link is listed from both its ends. An unused slot holds the node itself.
        strengths: Typical conductances. One for each slot will do.
        places: The nodes' indices on the grid.
    """
    count, nodes = neighbours.shape[1], np.arange(neighbours.shape[1], dtype=np.int32)
    pieces = []
    for row, strength in zip(neighbours, strengths, strict=True):
        once = nodes < row
        pieces.append((np.broadcast_to(np.float32(strength), count)[once], nodes[once], row[once]))
    values, first, second = map(np.concatenate, zip(*pieces, strict=True))
    del pieces
    graph = _graph(values, first, second, count)
    return _plan(neighbours, np.zeros((2, 0), dtype=int), graph, places)


def _plan(table: np.ndarray, spill: np.ndarray, graph: Any, places: np.ndarray) -> Network:
    """`graph` has the strength of each link, once."""
    aggregates, graph, places = _aggregate(graph, places)
    coarse, coarse_spill, numbers = _lay_out(sp.csr_array(graph + graph.T))
    below = links = Links(as_indices(coarse), as_indices(coarse_spill))
    if places.shape[1] > _COARSEST:
        below = _plan(coarse, coarse_spill, graph, places)

    def targets(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        found, between = np.full(len(first), links.count, dtype=np.int32), first != second
        if between.any():
            found[between] = numbers[first[between], second[between]]
        return found

    # A slot at a time, to save memory.
    rows = [*(targets(aggregates, aggregates[row]) for row in table), targets(*aggregates[spill])]
    own = Links(*map(as_indices, (table, spill)))
    return Network(own, as_indices(aggregates), jax.device_put(np.concatenate(rows)), below)


def _lay_out(graph: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The table and the spill of a CSR graph, and the graph of its links' numbers."""
    count, lengths = graph.shape[0], np.diff(graph.indptr)
    slots = max(1, int(np.quantile(lengths, 1 - 1 / _SPILL_COST)))
    rows = np.repeat(np.arange(count), lengths)
    ranks = np.arange(graph.nnz) - graph.indptr[rows]
    fits = ranks < slots
    table = np.tile(np.arange(count, dtype=np.int32), (slots, 1))
    table[ranks[fits], rows[fits]] = graph.indices[fits]
    numbers = np.where(fits, ranks * count + rows, table.size + np.cumsum(~fits) - 1)
    spill = np.stack([rows[~fits], graph.indices[~fits]])
    return table, spill, sp.csr_array((numbers, graph.indices, graph.indptr), graph.shape)


def _aggregate(graph: Any, places: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
    """Each node's aggregate, and the aggregates' links and places. `graph` has each link once.

    Aggregates grow inside boxes of 2×2×2 places. While they are too many, the boxes double and
    weaker links count as strong.
    """
    count = graph.shape[0]
    weights = graph.sum(axis=0).astype(float) + graph.sum(axis=1)
    labels, strong, places = np.arange(count, dtype=np.int32), _STRONG, places >> 1
    boxes = places
    while True:
        keys: Any = np.ravel_multi_index(tuple(boxes), tuple(boxes.max(axis=1) + 1))
        inside = keys[graph.row] == keys[graph.col]
        inner = _graph(graph.data[inside], graph.row[inside], graph.col[inside], len(keys))
        merged = np.arange(len(keys), dtype=np.int32)
        for _ in range(3 if boxes is places else 1):
            joined = _join_strongest(inner, weights, strong)
            inner, weights = _contracted(inner, joined), np.bincount(joined, weights)
            merged = joined[merged]
        labels, graph = merged[labels], _contracted(graph, merged)
        members = np.empty(len(weights), dtype=np.int32)
        members[merged] = np.arange(len(merged))
        places, boxes = places[:, members], boxes[:, members] >> 1
        if len(weights) <= max(count / _LEAST_COARSENING, _COARSEST):
            return labels, graph, places
        strong *= 0.7
        # What has no link left counts as alone.
        weights[graph.sum(axis=0) + graph.sum(axis=1) == 0] = 0


def _join_strongest(graph: Any, weights: np.ndarray, strong: float) -> np.ndarray:
    """Labels after each node has joined its strongest neighbour, if that link is strong for it.

    A small node between two large ones joins only one of them, so ties must be broken.
    """
    strengths = graph.data * np.random.default_rng(0).uniform(1, 1.001, graph.nnz)
    best = strong * weights
    np.maximum.at(best, graph.row, strengths)
    np.maximum.at(best, graph.col, strengths)
    chosen = (strengths == best[graph.row]) | (strengths == best[graph.col])
    alone = np.flatnonzero(best == 0)  # These need no correction, and make one aggregate.
    first = np.append(graph.row[chosen], alone[1:])
    return components(len(weights), first, np.append(graph.col[chosen], alone[:-1]))


def _contracted(graph: Any, labels: np.ndarray) -> Any:
    """The graph of the labels, in which links in parallel add up."""
    first, second = labels[graph.row], labels[graph.col]
    kept = first != second
    first, second = first[kept], second[kept]
    ends = np.minimum(first, second), np.maximum(first, second)
    return _graph(graph.data[kept], *ends, labels.max() + 1).tocsr().tocoo()


def _graph(strengths: np.ndarray, first: np.ndarray, second: np.ndarray, count: int) -> Any:
    return sp.coo_array((strengths, (first, second)), shape=(count, count))

"""Cholesky's factorization of a sparse scalar matrix, in a few levels of dense blocks.

In the order of minimum degree, the elimination tree has many small branches that do not touch.
A level eliminates all such branches at once, as a batch of dense fronts, and the next level takes
larger branches of what is left. Narrow pores have so little fill that a solve costs only a few
multigrid cycles, and no stretched element slows it.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spilu

from diffbiot.solvers.sparse import Vectors, add_at, as_graph, as_indices, take

_FIRST_BRANCH, _GROWTH = 32, 4  # the most nodes in a branch, and its factor from level to level
_SHIFT = 1e-8  # of the diagonal, so that the matrix may be singular


class Fronts(NamedTuple):
    """One level's branches. Rows are filled up with the number of nodes, which stands for none."""

    pivots: Int[Any, "front pivot"]
    borders: Int[Any, "front border"]
    """The nodes of later levels that each branch touches."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the matrix's columns at the pivots, in the rows of the pivots and the borders."""
        count, pivots = self.pivots.shape
        return count, pivots + self.borders.shape[1], pivots

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class SparseCholesky(eqx.Module):
    """The inverse as L⁻ᵀ D⁻¹ L⁻¹, which is symmetric and positive whatever the rounding."""

    levels: tuple[Fronts, ...]
    multipliers: tuple[Float[Array, "front border pivot"], ...]
    solutions: tuple[Float[Array, "front pivot pivot+border"], ...]
    """They give the pivots' values from their loads and from the borders' values."""

    def __matmul__(self, vectors: Vectors) -> Vectors:
        x = jnp.pad(vectors.reshape(len(vectors), -1), [(0, 1), (0, 0)])
        for (pivots, borders), multipliers in zip(self.levels, self.multipliers, strict=True):
            x = add_at(x, borders, multipliers @ take(x, pivots))
        for level, solution in zip(self.levels[::-1], self.solutions[::-1], strict=True):
            values = solution @ take(x, jnp.hstack(level))
            x = x.at[level.pivots].set(values, mode="promise_in_bounds")
        return x[:-1].reshape(vectors.shape)


class Elimination(eqx.Module):
    """Where the entries of a CSR graph lie in the fronts. A call factorizes a matrix."""

    levels: tuple[Fronts, ...]
    places: Int[Array, " entry"]
    updates: tuple[Int[Array, " pair"], ...]
    """Where each level's elimination changes the later ones."""

    def __init__(self, graph: Any, levels: list[Fronts]) -> None:
        count = graph.shape[0]
        # For each node, its front and its column there. For each front and row, where that starts.
        owner, column = np.full(count + 1, -1), np.zeros(count + 1, dtype=int)
        keys, starts, fronts, size = [], [], 0, 0
        for level in levels:
            numbers = fronts + np.arange(len(level.pivots))[:, None]
            owner[level.pivots], column[level.pivots] = numbers, np.arange(level.shape[2])
            rows = np.hstack(level)
            keys.append((numbers * (count + 1) + rows)[rows < count])
            starts.append(size + level.shape[2] * np.flatnonzero(rows < count))
            fronts, size = fronts + len(numbers), size + level.size
        owner[count], keys, starts = -1, np.concatenate(keys), np.concatenate(starts)
        order = np.argsort(keys)
        keys, starts = keys[order], starts[order]

        def place(i: np.ndarray, j: np.ndarray) -> Array:
            """An entry whose row is eliminated before its column is dropped, as is filler."""
            wanted = owner[j] * (count + 1) + i
            found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            places = np.where(keys[found] == wanted, starts[found] + column[j], size)
            return as_indices(places.ravel())

        self.levels = tuple(Fronts(*map(as_indices, level)) for level in levels)
        self.places = place(*graph.nonzero())
        self.updates = tuple(place(b[:, :, None], b[:, None]) for _, b in levels)

    def __call__(self, entries: Float[Array, " entry"]) -> SparseCholesky:
        columns = add_at(jnp.zeros(sum(level.size for level in self.levels)), self.places, entries)
        multipliers, solutions, start = [], [], 0
        for level, updates in zip(self.levels, self.updates, strict=True):
            identity = jnp.eye(level.shape[2])
            own = columns[start : start + level.size].reshape(level.shape)
            square, below = own[:, : len(identity)], own[:, len(identity) :]
            square += identity * jnp.where(square > 0, _SHIFT * square, 1)  # 1 for the filler
            lower = jnp.linalg.cholesky(square, symmetrize_input=False)
            half = solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)
            scaled = below @ half.mT
            columns = add_at(columns, updates, -(scaled @ scaled.mT).ravel())
            multipliers.append(-scaled @ half)
            solutions.append(jnp.concatenate([half.mT @ half, multipliers[-1].mT], axis=2))
            start += level.size
        return SparseCholesky(self.levels, tuple(multipliers), tuple(solutions))


def plan_elimination(graph: Any, room: int) -> Elimination | None:
    """None if the factor would have more than `room` entries."""
    nodes, count = _minimum_degree_order(graph), graph.shape[0]
    rest, levels, limit = graph[nodes][:, nodes], [], _FIRST_BRANCH
    while len(nodes):
        branches = _branches(rest, limit) if len(nodes) > limit else np.zeros(len(nodes), int)
        stays, limit = branches < 0, limit * _GROWTH
        if stays.all():
            continue
        members = sp.csr_array(
            (~stays[~stays], (branches[~stays], np.flatnonzero(~stays))),
            shape=(branches.max() + 1, len(nodes)),
        )
        borders = (members @ rest)[:, stays]
        levels.append(Fronts(_rows(members, nodes, count), _rows(borders, nodes[stays], count)))
        if (room := room - levels[-1].size) < 0:
            return None
        rest, nodes = as_graph(rest[stays][:, stays] + borders.T @ borders), nodes[stays]
    return Elimination(graph, levels)


def _minimum_degree_order(graph: Any) -> Int[np.ndarray, " node"]:
    """SciPy gives SuperLU's ordering only with a factor, so this one drops all that it can."""
    dominant = sp.csc_array(graph.astype(float) + graph.shape[0] * sp.eye_array(graph.shape[0]))
    dominant.indices, dominant.indptr = (
        x.astype(np.int32) for x in (dominant.indices, dominant.indptr)
    )
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **options).perm_c)


def _branches(graph: Any, limit: int) -> Int[np.ndarray, " node"]:
    """Number the largest branches of the elimination tree that have at most `limit` nodes.

    Other nodes get −1. So do twigs, which would be mostly filler.
    """
    count, (later, earlier) = graph.shape[0], sp.tril(graph, -1).nonzero()
    # A spanning tree that joins the nodes as early as it can has the same elimination tree.
    weighted = sp.csr_array((later + 1.0, (later, earlier)), shape=graph.shape)
    edges = np.sort(minimum_spanning_tree(weighted).nonzero(), axis=0)[::-1]
    roots, parents, sizes = list(range(count)), [count] * count, [1] * count
    for parent, node in sorted(edges.T.tolist()):
        while roots[node] != node:
            roots[node] = roots[roots[node]]
            node = roots[node]
        roots[node] = parents[node] = parent
        sizes[parent] += sizes[node]

    numbers, found = [-1] * (count + 1), 0
    for node in reversed(range(count)):
        numbers[node] = numbers[parents[node]]
        is_twig = sizes[node] <= limit / _GROWTH and parents[node] < count
        if numbers[node] < 0 and sizes[node] <= limit and not is_twig:
            numbers[node], found = found, found + 1
    return np.array(numbers[:-1])


def _rows(graph: Any, names: np.ndarray, filler: int) -> Int[np.ndarray, "row column"]:
    """The names of each row's columns, filled up to the longest row."""
    lengths = np.diff(graph.indptr)
    rows = np.full((len(lengths), lengths.max()), filler)
    rows[np.arange(rows.shape[1]) < lengths[:, None]] = names[graph.indices]
    return rows

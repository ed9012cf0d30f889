"""Trilinear elements on a grid that repeats, with no matrix and no list of elements.

Voxel (i, j, k) has node (i, j, k) as its first corner. Arrays have the three axes last, so that a
neighbour is a shifted slice and a whole product is one loop.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from diffbiot.homogenize.voigt import UNIT_STRAINS

Nodal = Float[Array, "3 x y z"]


def corners(shape: Sequence[int]) -> Int[np.ndarray, "corner 3"]:
    """Along an axis with one node, as in a prism, the two ends of a voxel are one corner."""
    return np.array(list(product(*(range(min(count, 2)) for count in shape))))


def strain_matrix(
    shape: Sequence[int], edges: Sequence[float]
) -> Float[np.ndarray, "point 6 corner 3"]:
    """The engineering strains at a voxel's Gauss points, from the displacements of its corners."""
    ends = corners(shape)
    signs, has_two = 2 * ends - 1, np.array(shape) > 1
    values = np.where(has_two, (1 + signs[:, None] * signs / np.sqrt(3)) / 2, 1)
    gradients = values.prod(axis=2, keepdims=True) / values * signs * has_two / np.array(edges)
    return np.einsum("mij,qaj->qmai", np.sign(UNIT_STRAINS), gradients)


def wrapped(array: Array, before: int, after: int, axes: Sequence[int] = (-1, -2, -3)) -> Array:
    """With 0 or 1 layers of the neighbouring cells on each side."""
    for axis in np.mod(axes, array.ndim).tolist():
        if (count := array.shape[axis]) > 1:
            last = lax.slice_in_dim(array, count - before, count, axis=axis)
            first = lax.slice_in_dim(array, 0, after, axis=axis)
            array = jnp.concatenate([last, array, first], axis)
    return array


def _wrapped_by_rows(field: Nodal) -> Nodal:
    """`wrapped(field, 1, 1)` in one copy, not three. It would collect a sharded field."""
    if field.shape[3] == 1:
        return wrapped(field, 1, 1)
    rows = np.arange(np.prod(field.shape[:3]), dtype=np.int32).reshape(field.shape[:3])
    rows = np.pad(rows, [(0, 0), *[(int(n > 1),) * 2 for n in rows.shape[1:]]], mode="wrap")
    lines = wrapped(field, 1, 1, [-1]).reshape(-1, field.shape[3] + 2)
    return jnp.take(lines, rows.ravel(), 0, mode="clip").reshape(*rows.shape, -1)


def corner_values(fields: Float[Array, "case 3 x y z"], y: Array) -> Float[Array, "dof case voxel"]:
    """At the corners of one slice of voxels, in double precision."""
    shape = fields.shape[2:]
    ends = corners(shape)
    pair = jnp.take(fields, (y + np.unique(ends[:, 1])) % shape[1], 3, mode="clip")
    pair = wrapped(pair, 0, 1, [-1, -3]).transpose(3, 1, 0, 2, 4)
    size = (1, 3, len(fields), shape[0], shape[2])

    def at(end: Array) -> Array:  # A loop of copies is faster than a concatenation.
        return lax.dynamic_slice(pair, (end[1], 0, 0, end[0], end[2]), size).astype(float)

    return lax.map(at, ends).reshape(3 * len(ends), len(fields), -1)


def window(
    array: Array, start: Sequence[int], shape: Sequence[int], row: int | None = None
) -> Array:
    """One slice, also for a row: XLA would copy the first of two."""
    ranges = (slice(i, i + n) if n > 1 else slice(1) for i, n in zip(start, shape, strict=True))
    return array[... if row is None else slice(row, row + 1), *ranges]


def rounded(matrices: Float[Array, "term corner 3 corner 3"], dtype: type) -> Array:
    """Rounded so that a translation still meets no force. Else it would, like a spring's."""
    largest = jnp.abs(matrices).max(axis=(1, 2, 3, 4), keepdims=True)
    step = np.finfo(dtype).eps * 2 ** jnp.ceil(jnp.log2(largest))
    whole = jnp.round(matrices / step)
    whole -= whole.sum(axis=3, keepdims=True) * np.eye(matrices.shape[1])[:, None, :, None]
    return (whole * step).astype(dtype)


def multiply(
    matrices: Float[Array, "term corner 3 corner 3"],
    weights: Float[Array, "term x y z"],
    count: Int[Array, ""],
    field: Nodal,
    is_sharded: bool = False,
) -> Nodal:
    """K u, where a voxel's matrix is a weighted sum of the first `count` matrices.

    The weights have one layer `wrapped` before them.
    """
    shape, ends = field.shape[1:], corners(field.shape[1:])
    padded = wrapped(field, 1, 1) if is_sharded else _wrapped_by_rows(field)
    # The loop keeps XLA from fusing the wrap into the product, which is then four times slower.
    # With one matrix alone, it would move the product out of the loop.
    matrices = jnp.concatenate([matrices, matrices[:1]])

    def add_term(term: Array, total: Nodal) -> Nodal:
        matrix, weight = matrices[term][..., None, None, None], weights[term]
        for a, start in enumerate(1 - ends):
            force = sum(
                matrix[a, :, b, j] * window(padded, start + end, shape, j)
                for (b, end), j in product(enumerate(ends), range(3))
            )
            total += force * window(weight, start, shape)
        return total

    return lax.fori_loop(0, count, add_term, jnp.zeros_like(field))


def to_nodes(
    values: Float[Array | np.ndarray, "corner 3"],
    weights: Float[Array, "x y z"],
    shape: Sequence[int],
) -> Nodal:
    """The sum of each voxel's weight times a value for each corner. Weights are as above."""
    pairs = zip(values[..., None, None, None], 1 - corners(shape), strict=True)
    terms = [window(weights, start, shape) * value for value, start in pairs]
    return reduce(jnp.add, terms)

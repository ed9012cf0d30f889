"""Trilinear elements on a grid that repeats, with no matrix and no list of elements.

Voxel (i, j, k) has node (i, j, k) as its first corner. Arrays have the three axes last, so that a
neighbour is a shifted slice and a whole product is one loop.
"""

from collections.abc import Sequence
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


def wrapped(array: Array, before: int, after: int) -> Array:
    """With 0 or 1 layers of the neighbouring cells on each side."""
    for axis in range(array.ndim - 1, array.ndim - 4, -1):
        if (count := array.shape[axis]) > 1:
            # A gather is several times faster, but it would collect a sharded axis on one device.
            if axis == array.ndim - 2:
                array = jnp.take(
                    array, np.arange(-before, count + after) % count, axis, mode="clip"
                )
                continue
            last = lax.slice_in_dim(array, count - before, count, axis=axis)
            array = jnp.concatenate(
                [last, array, lax.slice_in_dim(array, 0, after, axis=axis)], axis
            )
    return array


def window(array: Array, start: Sequence[int], shape: Sequence[int]) -> Array:
    ranges = (slice(i, i + n) if n > 1 else slice(1) for i, n in zip(start, shape, strict=True))
    return array[..., *ranges]


def multiply(
    matrices: Float[Array, "term corner 3 corner 3"],
    weights: Float[Array, "term x y z"],
    count: Int[Array, ""],
    field: Nodal,
) -> Nodal:
    """K u, where a voxel's matrix is a weighted sum of the first `count` matrices.

    The weights have one layer `wrapped` before them.
    """
    shape, padded = field.shape[1:], wrapped(field, 1, 1)
    ends = corners(shape)

    def add_term(term: Array, total: Nodal) -> Nodal:
        matrix, weight = matrices[term][..., None, None, None], weights[term]
        # Differences keep a translation free of force, whatever rounding did to the matrix.
        own = window(padded, (1, 1, 1), shape)
        for a, start in enumerate(1 - ends):
            force = sum(
                matrix[a, :, b, j] * (window(padded[j], start + end, shape) - own[j])
                for (b, end), j in product(enumerate(ends), range(3))
                if b != a
            )
            total += force * window(weight, start, shape)
        return total

    return lax.fori_loop(0, count, add_term, jnp.zeros_like(field))


def to_nodes(
    values: Float[Array, "corner 3"], weights: Float[Array, "x y z"], shape: Sequence[int]
) -> Nodal:
    """The sum of each voxel's weight times a value for each corner. Weights are as above."""
    pairs = zip(values[..., None, None, None], 1 - corners(shape), strict=True)
    return sum(value * window(weights, start, shape) for value, start in pairs)

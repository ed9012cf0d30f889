"""A smooth map from all vectors onto the inside of a polytope about the origin.

Let r_i(v) be the share of inequality i's slack that the vector v uses up, so that v is inside if
no r_i is above 1. Each r_i is linear. The map is

    v ↦ v / s(v),    s = log(exp(k) + Σ exp(k r_i)) / k,

where s is a smooth maximum of 1 and the shares. It is above each of them, so the image is inside.
Near the origin s is all but 1. Along a ray, t / s(t v) rises strictly, and s tends to the largest
share, so the map is one-to-one and comes as close to the boundary as one likes. Unlike a
projection it needs no iteration, and its Jacobian has no jumps.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_SHARPNESS = 16.0  # k
# A mere shift or growth meets no cone. Bounded, it cannot drown the slack in rounding errors.
_LARGEST_OUTPUT = 10.0
_LARGEST_INPUT = 1e6
_ROUNDING = 1e-12


def sparse_affine(matrix: Any, offset: np.ndarray, vector: Array) -> Float[Array, " row"]:
    """`matrix @ vector + offset`, for a SciPy matrix and a JAX vector."""
    entries = matrix.tocoo()
    return jnp.asarray(offset).at[entries.row].add(entries.data * vector[entries.col])


def squash(
    matrix: Any, slack: Float[np.ndarray, " row"], vector: Float[Array, " variable"]
) -> Float[Array, " variable"]:
    """A point z with `matrix @ z + slack >= 0`. Every `slack` must be positive."""
    vector = vector.clip(-_LARGEST_INPUT, _LARGEST_INPUT)
    room = np.maximum(slack - _ROUNDING, slack / 2)
    used = -sparse_affine(matrix, np.zeros(len(slack)), vector) / room
    shares = jnp.hstack([1.0, used, vector / _LARGEST_OUTPUT, -vector / _LARGEST_OUTPUT])
    return vector * _SHARPNESS / jax.nn.logsumexp(_SHARPNESS * shares)

"""The network from target properties to the code of a design."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

_LEAST_VARIANCE = 0.1  # keeps whitening from magnifying what hardly varies


class Network(eqx.Module):
    """A perceptron beside a linear map. Untrained, it answers with the undeformed cell."""

    centre: Float[Array, " property"]
    whitening: Float[Array, "property property"]
    """Most properties follow the porosity. Without this, the rest would be learnt slowly."""
    linear: Float[Array, "variable property"]
    perceptron: eqx.nn.MLP

    def __init__(
        self, targets: np.ndarray, size: int, width: int, depth: int, key: PRNGKeyArray
    ) -> None:
        count = targets.shape[1]
        variances, axes = np.linalg.eigh(np.corrcoef(targets.T))
        whitening = axes / np.sqrt(variances + _LEAST_VARIANCE) @ axes.T
        self.centre = jnp.asarray(targets.mean(axis=0))
        self.whitening = jnp.asarray(whitening / targets.std(axis=0))
        self.linear = jnp.zeros((size, count))
        self.perceptron = eqx.tree_at(
            lambda mlp: (mlp.layers[-1].weight, mlp.layers[-1].bias),
            eqx.nn.MLP(count, size, width, depth, jax.nn.gelu, key=key),
            replace_fn=jnp.zeros_like,
        )

    def __call__(self, target: ArrayLike) -> Float[Array, " variable"]:
        centre, whitening = jax.lax.stop_gradient((self.centre, self.whitening))
        features = whitening @ (jnp.asarray(target) - centre)
        return self.linear @ features + self.perceptron(features)

"""The result of a solve on a part."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffbiot.macro.model import Model
from diffbiot.solvers.sparse import Vectors, take


class State(eqx.Module):
    """The fields of a part, as a pytree. In a transient each array has a leading axis of times."""

    displacement: Float[Array, "*time point 3"]
    """At the part's `points`."""
    pressure: Float[Array, "*time point"]
    compliance: Float[Array, "*time"]
    """The work of the tractions, forces and body force on the displacement."""
    flux: dict[str, Float[Array, "*time"]]
    """The volume that leaves through each patch in unit time."""
    _nodal: Float[Array, "*time node 4"]
    """The displacement and the pressure at the nodes of quadratic elements."""
    times: Float[Array, " time"] | None = None
    outflow: dict[str, Float[Array, " time"]] | None = None
    """The volume that has left through each patch since time 0."""
    content: Float[Array, " time"] | None = None
    """The volume of fluid gained since then, ∫ B:e + M p."""


def nodal_fields(model: Model, displacement: Vectors, pressure: Vectors) -> Array:
    return jnp.concatenate([displacement, model.skeleton.up @ pressure], axis=1)[..., 0]


def state_of(model: Model, names: tuple[str, ...], nodal: Array, fluxes: Array, **more) -> State:  # noqa: ANN003
    at_points = jnp.moveaxis(take(jnp.moveaxis(nodal, -2, 0), model.node_of_point), 0, -2)
    compliance = jnp.sum(nodal[..., :3] * model.load[..., 0], axis=(-2, -1))
    flux = dict(zip(names, fluxes.T, strict=True))
    return State(at_points[..., :3], at_points[..., 3], compliance, flux, nodal, **more)

"""One step of training, as one jitted function."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

import diffbiot as db
from training.network import Network
from training.settings import Settings
from training.targets import Targets, squared_error
from training.task import Task

# Many designs have the same properties. This cost on the code's mean square picks a mild one,
# and draws back a design whose solve failed.
_MILDNESS = 1e-3


class State(NamedTuple):
    network: Network
    optimizer: Any


class Outcome(NamedTuple):
    members: Int[Array, " member"]
    """Which targets were in the batch."""
    status: Int[Array, " member"]
    error: Float[Array, ""]
    """Over the members that were solved."""
    gradient_norm: Float[Array, ""]


def _optimizer(settings: Settings) -> optax.GradientTransformation:
    peak, steps = settings.learning_rate, settings.steps
    rate = optax.warmup_cosine_decay_schedule(peak / 50, peak, steps // 20, steps)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))


def _key(settings: Settings, stream: int) -> Array:
    return jax.random.fold_in(jax.random.key(settings.seed), stream)


def first_state(settings: Settings, targets: Targets, size: int) -> State:
    network = Network(targets.training, size, settings.width, settings.depth, _key(settings, 0))
    return State(network, _optimizer(settings).init(eqx.filter(network, eqx.is_array)))


def replicated(state: State) -> State:
    """A copy on every device. A state that moved between steps would compile the step again."""
    mesh = Mesh(np.array(jax.local_devices()), ("batch",))
    return eqx.filter_shard(state, NamedSharding(mesh, PartitionSpec()))


def gradient(
    network: Network, task: Task, wanted: Float[Array, "member property"], scale: Array
) -> tuple[Network, Float[Array, ""], Int[Array, " member"]]:
    """The loss's gradient, the error, and each member's `Status`.

    A failed solve has NaN derivatives, and a mask on the loss would leave 0 × NaN in the
    weights' gradient. So the chain rule is split at the codes, where members are still apart.
    """

    def misfit(codes: Array) -> tuple[Array, tuple[Array, Array]]:
        found, status = task.measure(jax.vmap(task.design)(codes))
        squares = squared_error(found, wanted, scale)
        return squares.sum(), (squares, status)

    codes, pull_back = eqx.filter_vjp(lambda network: jax.vmap(network)(wanted), network)
    slopes, (squares, status) = jax.grad(misfit, has_aux=True)(codes)
    finite = jnp.isfinite(squares) & jnp.isfinite(slopes).all(axis=1)
    status = jnp.where((status == db.Status.OK) & ~finite, db.Status.NOT_FINITE, status)
    ok = status == db.Status.OK
    slopes = jnp.where(ok[:, None], slopes, 0) + 2 * _MILDNESS * codes / task.size
    return pull_back(slopes / len(codes))[0], jnp.sqrt(jnp.mean(squares, where=ok)), status


@eqx.filter_jit
def step(
    state: State, number: Int[Array, ""], task: Task, targets: Array, settings: Settings
) -> tuple[State, Outcome]:
    """The batch follows from the seed and the step's number, so a resumed run has the same."""
    key = jax.random.fold_in(_key(settings, 1), number)
    members = jax.random.choice(key, len(targets), (settings.batch,), replace=False)
    slopes, error, status = gradient(state.network, task, targets[members], targets.std(axis=0))
    updates, optimizer = _optimizer(settings).update(slopes, state.optimizer)
    following = State(eqx.apply_updates(state.network, updates), optimizer)
    return replicated(following), Outcome(members, status, error, optax.tree.norm(slopes))

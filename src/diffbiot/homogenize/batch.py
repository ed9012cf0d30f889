"""Many cells at once: in chunks that bound memory, and spread over devices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec


@partial(jax.jit, static_argnames=("function", "chunk_size", "devices"))
def map_in_chunks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    batch: Any,
    chunk_size: int,
    devices: Sequence[Any],
) -> Any:
    """`function(shared, member)` for each member. Each device gets an equal share, and a loop."""
    count = len(jax.tree.leaves(batch)[0])
    chunk_size = min(chunk_size, -(-count // len(devices)))
    filler = -count % (chunk_size * len(devices))
    batch = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], filler, axis=0)]), batch)

    def on_one_device(shared: Any, share: Any) -> Any:
        return lax.map(
            partial(function, shared), share, batch_size=chunk_size if chunk_size > 1 else None
        )

    if len(devices) > 1:
        spread = PartitionSpec("batch")
        mesh = Mesh(np.array(devices), ("batch",))
        results = jax.shard_map(
            on_one_device,
            mesh=mesh,
            in_specs=(PartitionSpec(), spread),
            out_specs=spread,
            check_vma=False,
        )(shared, batch)
    else:
        results = on_one_device(shared, batch)
    return jax.tree.map(lambda x: x[:count], results)

"""Compiled pieces that start quickly, and that compile and run side by side.

Both hold only where a call runs at once. Inside a caller's `jit` a piece is traced like any other
function, and the caller's options and scheduling apply.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax import lax
from jax.errors import UnexpectedTracerError
from jax.tree_util import Partial

from diffbiot import checks

P = ParamSpec("P")
T = TypeVar("T")

# One register then holds all eight elastic load cases, where the processor has such registers.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Generating a piece's code in parts costs a quarter more, and other pieces keep the cores busy.
_ONE_PART = ("xla_cpu_parallel_codegen_split_count", 1)
# XLA's older code generator takes half the time. Its code is as fast, except to add wide rows.
_OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
# Sharing a small array among threads takes longer than the work on it.
_NO_SHARING = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go. An unknown one is an error here, and not fatal as a flag is."""
    try:
        jax.jit(lambda: (), compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(in_batches: bool = False, adds_wide_rows: bool = False) -> dict[str, Any]:
    """For one outermost `jit`. The process's own settings are never changed."""
    wanted = [_WIDE_VECTORS, _ONE_PART]
    wanted += [_NO_SHARING] * in_batches + [_OLDER_GENERATOR] * (not adds_wide_rows)
    return dict(filter(_is_known, wanted)) if jax.default_backend() == "cpu" else {}


@jax.jit
def _anything() -> Any:
    return False


def _runs_at_once(arguments: Any) -> bool:
    """As it does outside all transformations, and for the values in a `grad` without `jit`."""
    return not checks.is_traced(arguments) and not checks.is_traced(_anything())


def fast_jit(
    function: Callable[P, T],
    in_batches: bool = False,
    adds_wide_rows: Callable[..., bool] = lambda *_, **__: False,
) -> Callable[P, T]:
    """`eqx.filter_jit`, with `compiler_options` wherever JAX allows them.

    Args:
        function: What to compile.
        in_batches: Whether its work is a loop over small batches, as of elements.
        adds_wide_rows: Whether, with given arguments, it scatters rows of over 24 numbers.
    """
    nested = eqx.filter_jit(function)

    @cache
    def outermost(is_wide: bool) -> Callable[P, T]:
        options = compiler_options(in_batches, is_wide)
        return eqx.filter_jit(function, compiler_options=options)  # pyright: ignore[reportCallIssue]

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if _runs_at_once((args, kwargs)):
            # A user's function among the arguments may still close over a tracer.
            with suppress(UnexpectedTracerError), jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
                return outermost(adds_wide_rows(*args, **kwargs))(*args, **kwargs)
        return nested(*args, **kwargs)

    return call


def constant(tree: T) -> T:
    """Arrays of a set-up. They have no derivative, and XLA would take long to fold them."""
    return lax.optimization_barrier(lax.stop_gradient(tree))


def side_by_side(calls: Sequence[Partial]) -> list[Any]:
    """The result of each call. XLA releases the GIL, so threads compile and run at the same time.

    A call that needs the caller's tracers or settings runs in the caller's thread.
    """
    if len(calls) < 2 or not _runs_at_once(calls):
        return [call() for call in calls]
    settings = jax.config.values

    def elsewhere(call: Partial) -> list[Any]:
        # A context such as `jax.default_device` holds only in the thread that entered it.
        with suppress(UnexpectedTracerError):
            return [call()] if jax.config.values == settings else []
        return []

    with ThreadPoolExecutor(len(calls) - 1) as pool:
        others = [(pool.submit(elsewhere, call), call) for call in calls[1:]]
        return [calls[0](), *((future.result() or [call()])[0] for future, call in others)]

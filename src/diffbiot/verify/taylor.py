"""Taylor's test: with a right derivative, the expansion's remainder falls at a known rate."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from diffbiot.errors import DiffbiotError, InputError, warn
from diffbiot.fem.precision import require_double_precision
from diffbiot.verify.directions import (
    as_floats,
    automatic_slope,
    given_slope,
    random_direction,
    shaped_like,
)
from diffbiot.verify.expansion import Expansion, TaylorTest, rounding

_STEPS = 0.1 / 4.0 ** np.arange(13)
_NOISE_STEP, _NOISE_RATIO = 1e-10, 0.618


def taylor_test(
    function: Callable[[Any], Any],
    x: Any,
    direction: Any = None,
    *,
    gradient: Any = None,
    order: int = 1,
    steps: Sequence[float] | None = None,
    seed: int = 0,
) -> TaylorTest:
    """Check the derivative of a function against its values near `x`.

    The remainder f(x + h d) − f(x) − h f′ falls as h² if f′ is right, and only as h if not. With
    `order=2`, h²f″/2 is taken off too, and it falls as h³. A step at which the function gives
    NaN, or refuses the cell, is left out. If noise hides the function's change, so that any
    derivative would pass, there is an error or a warning.

    Args:
        function: From a number, array, `Cell` or other pytree to a pytree. Each array of the
            result is tested by itself, and the worst is reported.
        x: Where to test.
        direction: d, shaped like `x`. By default it is random and as large as `x` (1 where that
            is zero); for a `Cell` it is smooth and periodic.
        gradient: The one to test, as `jax.jacobian` would give it at `x`, or a function of `x`
            that returns it. Then `function` need not be written in JAX. By default, JAX's own.
        order: 1, or 2 to test the second derivative too.
        steps: By default they fall from 0.1 by factors of 4, until only rounding is left.
        seed: Of the random direction.

    Example:
        >>> assert taylor_test(lambda z: homogenize(box(z)).storage, np.zeros(box.size))
    """
    require_double_precision()
    if order not in (1, 2):
        raise InputError(f"order must be 1 or 2, not {order!r}.")
    sizes = _STEPS if steps is None else _checked_steps(steps)
    if order == 2 and not (gradient is None or callable(gradient)):
        raise InputError("For order=2, gradient must be a function that JAX can differentiate.")
    x = as_floats(x, "x")
    direction = random_direction(x, seed) if direction is None else shaped_like(x, direction)

    def at(step: float) -> list[np.ndarray]:
        return _arrays(function(jax.tree.map(lambda a, d: a + step * d, x, direction)))

    result = function(x)
    values = _arrays(result)
    if not values or not all(np.isfinite(value).all() for value in values):
        raise InputError("The function must return finite numbers at x.")
    if gradient is None:
        slope = automatic_slope(function, result, direction)
    else:
        slope = given_slope(gradient, result, direction)
    slopes = _arrays(slope(x))
    curvatures = [0.0] * len(values)
    if order == 2:
        curvatures = _arrays(automatic_slope(slope, result, direction)(x))
    probes = zip(values, at(_NOISE_STEP), at(-_NOISE_RATIO * _NOISE_STEP), strict=True)
    noises = [rounding(*probe, _NOISE_RATIO) for probe in probes]
    terms = zip(values, slopes, curvatures, noises, map(np.linalg.norm, slopes), strict=True)
    expansions = [Expansion(*parts) for parts in terms]

    taken, rows, shown, refusal = [], [], [], None
    for step in sizes:
        try:
            sides = list(zip(at(step), at(-step), strict=True))
        except (DiffbiotError, jax.errors.JaxRuntimeError) as error:
            refusal = error
            continue
        if not all(np.isfinite(pair).all() for pair in sides):
            continue
        taken.append(step)
        shown.append([e.shows(step, *pair) for e, pair in zip(expansions, sides, strict=True)])
        rows.append([e.remainder(step, *pair) for e, pair in zip(expansions, sides, strict=True)])
        is_done = all(size <= e.floor(step) for e, size in zip(expansions, rows[-1], strict=True))
        if is_done and steps is None and len(taken) > 1:
            break
    if len(taken) < 2:
        raise InputError(
            "The function fails or is not finite at nearly every step from x. Give a direction "
            "in which it is defined on both sides, or smaller steps."
        ) from refusal
    columns = zip(expansions, np.transpose(rows), strict=True)
    tests = [e.judge(np.array(taken), column, order + 1) for e, column in columns]
    worst = min(tests, key=lambda test: np.nan_to_num(test.rate, nan=-np.inf))
    if worst.passed:
        _check_conclusive(expansions, np.any(shown, axis=0))
    return worst


def _check_conclusive(expansions: list[Expansion], shown: np.ndarray) -> None:
    """Where noise hides an array's change, any derivative passes."""
    hidden = [e for e, is_shown in zip(expansions, shown, strict=True) if not is_shown]
    rough = sum(e.is_rough for e in hidden)
    if rough and not shown.any():
        raise InputError(
            "The function jumps at x, or its noise there is as large as its change, so no "
            "derivative can be tested. Choose another x or larger steps, or reduce the noise."
        )
    if rough:
        warn(f"{rough} array(s) of the result jump at x or are all noise, and were not tested.")
    elif not shown.any() and any(e.slope.any() for e in hidden):
        warn(
            "The function changes by little more than its rounding error, so this test shows only "
            "that the derivative is about as small. Give a larger direction or larger steps."
        )


def _arrays(tree: Any) -> list[np.ndarray]:
    """The leaves that can have a derivative."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return [leaf for leaf in leaves if np.issubdtype(leaf.dtype, np.inexact)]


def _checked_steps(steps: Any) -> np.ndarray:
    try:
        sizes = np.unique(np.asarray(steps, dtype=float))[::-1]
    except (TypeError, ValueError):
        sizes = np.empty(0)
    if len(sizes) < 2 or not np.all(np.isfinite(sizes) & (sizes > 0)):
        raise InputError(f"steps must be two or more different positive numbers, not {steps!r}.")
    return sizes

"""Taylor's test: with a right derivative, the expansion's remainder falls at a known rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from diffbiot.errors import DiffbiotError, InputError
from diffbiot.fem.precision import require_double_precision
from diffbiot.verify.directions import (
    as_floats,
    automatic_slope,
    given_slope,
    random_direction,
    shaped_like,
)

_STEPS = 0.1 / 4.0 ** np.arange(13)
_NOISE_STEP, _NOISE_RATIO = 1e-10, 0.618
_ABOVE_NOISE = 100
_SLOPE_DIGITS = 1e-7  # an iterative solver leaves a first derivative no better than this


@dataclass(frozen=True, eq=False, repr=False)
class TaylorTest:
    """What `taylor_test` returns. It is true if the test passed."""

    steps: Float[np.ndarray, " step"]
    remainders: Float[np.ndarray, " step"]
    """The greater norm of a step forwards and a step back."""
    rate: float
    """At the smallest steps that rounding leaves clear; infinite if there is only rounding."""
    expected_rate: int

    @property
    def passed(self) -> bool:
        """Whether the rate is nearer to a right derivative's than to a wrong one's, or above."""
        return self.rate > self.expected_rate - 0.5

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        with np.errstate(all="ignore"):
            rates = np.diff(np.log(self.remainders)) / np.diff(np.log(self.steps))
        rows = zip(self.steps, self.remainders, ["", *(f"{r:.2f}" for r in rates)], strict=True)
        found = "no remainder above rounding" if self.rate == np.inf else f"rate {self.rate:.2f}"
        verdict = "passed" if self.passed else "FAILED"
        return "\n".join(
            [
                f"Taylor test {verdict}: {found}, where {self.expected_rate} is expected",
                "     step  remainder   rate",
                *(f"{step:9.2e}  {size:9.2e}  {rate:>5}".rstrip() for step, size, rate in rows),
            ]
        )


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
    NaN, or refuses the cell, is left out.

    Args:
        function: From a number, array, `Cell` or other pytree to a pytree. Each array of the
            result is tested by itself, and the worst is reported.
        direction: d, shaped like `x`. By default it is random and as large as `x` (1 where that
            is zero); for a `Cell` it is smooth and periodic.
        gradient: The one to test, as `jax.jacobian` would give it at `x`, or a function of `x`
            that returns it. Then `function` need not be written in JAX. By default, JAX's own.
        steps: By default they fall from 0.1 by factors of 4, until only rounding is left.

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

    taken, rows, refusal = [], [], None
    for step in sizes:
        try:
            sides = list(zip(at(step), at(-step), strict=True))
        except (DiffbiotError, jax.errors.JaxRuntimeError) as error:
            refusal = error
            continue
        if not all(np.isfinite(pair).all() for pair in sides):
            continue
        taken.append(step)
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
    return min(tests, key=lambda test: np.nan_to_num(test.rate, nan=-np.inf))


@dataclass(frozen=True)
class Expansion:
    """An array's value and its first two derivatives along a line, and its rounding error."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray | float
    noise: Any
    slope_scale: Any
    """What the slope's own error is in proportion to."""

    def remainder(self, step: float, ahead: np.ndarray, behind: np.ndarray) -> float:
        """On the worse side, even and odd terms add up; on one side alone they might cancel."""
        sides = ((step, ahead), (-step, behind))
        rests = [f - self.value - h * self.slope - h**2 / 2 * self.curvature for h, f in sides]
        return float(np.max([np.linalg.norm(rest) for rest in rests]))

    def floor(self, step: Any) -> Any:
        """A remainder below this says nothing."""
        return _ABOVE_NOISE * self.noise + _SLOPE_DIGITS * step * self.slope_scale

    def judge(self, steps: np.ndarray, remainders: np.ndarray, expected: int) -> TaylorTest:
        clear = np.flatnonzero(remainders > self.floor(steps))
        if not np.isfinite(remainders).all():
            rate = np.nan
        elif len(clear) == 0:
            rate = np.inf
        else:
            pair = slice(max(clear[-1] - 1, 0), max(clear[-1], 1) + 1)
            with np.errstate(divide="ignore"):
                rate = (np.diff(np.log(remainders[pair])) / np.diff(np.log(steps[pair])))[0]
        return TaylorTest(steps, remainders, float(rate), expected)


def rounding(value: np.ndarray, ahead: np.ndarray, behind: np.ndarray, ratio: float) -> float:
    """From a tiny step ahead and `ratio` times it behind: all that is not linear is rounding.

    Equal steps would not do, because the argument is rounded alike on both sides.
    """
    bend = ratio * (ahead - value) + (behind - value)
    return float(np.linalg.norm(bend) + np.finfo(value.dtype).eps * np.linalg.norm(value))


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

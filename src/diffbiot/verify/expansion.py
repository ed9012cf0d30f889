"""The remainders of Taylor's expansion along a line, and the rate at which they fall."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from diffbiot.display import Block, Displayed, Table, alert

_ABOVE_NOISE = 100
_SLOPE_DIGITS = 1e-7  # an iterative solver leaves a first derivative no better than this


@dataclass(frozen=True, eq=False, repr=False)
class TaylorTest(Displayed):
    """What `taylor_test` returns. It is true if the test passed."""

    steps: Float[np.ndarray, " step"]
    """Those that were taken, from the largest."""
    remainders: Float[np.ndarray, " step"]
    """The greater norm of a step forwards and a step back."""
    rate: float
    """At the smallest steps that rounding leaves clear; infinite if there is only rounding."""
    expected_rate: int
    """2 for a first derivative, and 3 for a second."""

    @property
    def passed(self) -> bool:
        """Whether the rate is nearer to a right derivative's than to a wrong one's, or above."""
        return self.rate > self.expected_rate - 0.5

    def __bool__(self) -> bool:
        return self.passed

    def _blocks(self) -> list[Block]:
        with np.errstate(all="ignore"):
            rates = np.diff(np.log(self.remainders)) / np.diff(np.log(self.steps))
        rows = zip(self.steps, self.remainders, ["", *(f"{r:.2f}" for r in rates)], strict=True)
        found = "no remainder above rounding" if self.rate == np.inf else f"rate {self.rate:.2f}"
        verdict = f"{found}, where {self.expected_rate} is expected"
        table = [[f"{step:.2e}", f"{size:.2e}", rate] for step, size, rate in rows]
        return [
            f"Taylor test passed: {verdict}" if self else alert(f"Taylor test FAILED: {verdict}"),
            Table(table, ["step", "remainder", "rate"]),
        ]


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

    def shows(self, step: float, ahead: np.ndarray, behind: np.ndarray) -> bool:
        """Whether the array changes enough for a tenth of that change to rise above its noise."""
        changes = (ahead - self.value, behind - self.value, step * self.slope)
        return bool(max(map(np.linalg.norm, changes)) > 10 * _ABOVE_NOISE * self.noise)

    @property
    def is_rough(self) -> bool:
        """Whether the noise is far more than the rounding of such a value."""
        return not self.noise <= np.finfo(self.value.dtype).eps ** 0.5 * np.linalg.norm(self.value)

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

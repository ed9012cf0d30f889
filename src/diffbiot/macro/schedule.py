"""The time steps of a transient.

Backward Euler and the two-step formula (BDF2) both advance a content ζ with the rate r as

    ζ_new = ζ + θ (ζ − ζ_old) + τ r_new.
"""

from itertools import pairwise
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffbiot.errors import InputError

SCHEMES = ("bdf2", "euler")
MOST_STEPS = 1_000_000

# After a sudden load the state changes on the scale of the time that has passed.
_GROWTH = {"bdf2": 1.06, "euler": 1.02}
_FIRST_STEP = 1 / 20  # of the first output time


class Schedule(NamedTuple):
    """The first step takes no time: it finds the undrained state."""

    span: Float[np.ndarray, " step"]
    """τ."""
    memory: Float[np.ndarray, " step"]
    """θ."""
    output: Int[np.ndarray, " step"]
    """The output time that the step ends on, or one past the last."""


def checked_times(times: Any) -> Float[np.ndarray, " time"]:
    try:
        array = np.atleast_1d(np.array(times, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise InputError(f"The times must be a list of known, finite numbers, not {times!r}.")
    if array[0] < 0 or (np.diff(array) <= 0).any():
        raise InputError("The times must rise, from 0 or later, and none may be listed twice.")
    return array


def schedule(times: Float[np.ndarray, " time"], steps: int | None, scheme: str) -> Schedule:
    if scheme not in SCHEMES:
        raise InputError(f"scheme must be {' or '.join(map(repr, SCHEMES))}, not {scheme!r}.")
    if steps is not None and (not isinstance(steps, Integral) or steps < 1):
        raise InputError(f"steps must be a whole number from 1, not {steps!r}.")
    if len(times) * (steps or 1) > MOST_STEPS:
        raise InputError(f"A transient takes at most {MOST_STEPS:,} steps. Ask for fewer.")
    ends = [0.0]
    for start, end in pairwise(np.union1d(0.0, times)):
        if steps:
            ends += np.linspace(start, end, steps + 1)[1:].tolist()
            continue
        first = start or _FIRST_STEP * end
        count = int(np.ceil(np.log(end / first) / np.log(_GROWTH[scheme]))) or 1
        ends += np.geomspace(first, end, count + 1)[1 if start else 0 :].tolist()
    ends = np.unique(ends)
    lengths = np.diff(ends, prepend=0.0)
    ratios = lengths / np.maximum(np.roll(lengths, 1), 1e-9 * lengths + np.finfo(float).tiny)
    # Extrapolating from further back than the load's jump, or from a sliver, would overshoot.
    is_smooth = (lengths < 0.51 * (ends - lengths)) & (ratios < 1e3)
    ratios = np.where(is_smooth & (scheme == "bdf2"), ratios, 0)
    output = np.where(np.isin(ends, times), np.searchsorted(times, ends), len(times))
    return Schedule(lengths * (1 + ratios) / (1 + 2 * ratios), ratios**2 / (1 + 2 * ratios), output)

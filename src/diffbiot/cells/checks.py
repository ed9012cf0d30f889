"""Checks of the generators' arguments."""

from collections.abc import Collection
from difflib import get_close_matches

import numpy as np

from diffbiot.errors import InputError

MOST_ELEMENTS = 1_000_000


def number(name: str, value: object) -> float:
    array = as_array(value)
    if array.shape or array.dtype.kind not in "iuf" or not np.isfinite(array):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(array)


def between(name: str, value: object, low: float, high: float, why: str = "") -> float:
    result = number(name, value)
    if not low <= result <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {result:g}. {why}".strip())
    return result


def positive(name: str, value: object) -> float:
    result = number(name, value)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {result:g}.")
    return result


def resolution(value: object) -> int:
    result = number("resolution", value)
    if result != int(result) or not 1 <= result <= 16:
        raise InputError(f"resolution must be a whole number from 1 to 16, not {value!r}.")
    return int(result)


def one_or_three(name: str, value: object) -> list[float]:
    array = as_array(value)
    if array.shape not in ((), (1,), (3,)):
        raise InputError(f"{name} must be one number, or three for x, y and z, not {value!r}.")
    return [number(name, entry) for entry in np.broadcast_to(array, 3).tolist()]


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """The option that `value` names, in any letter case, and with spaces or hyphens for `_`."""
    word = str(value).strip().lower().replace("-", "_").replace(" ", "_")
    if word not in options:
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(word, options, 1))
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}.{hint}")
    return word


def check_element_count(count: int, cure: str = "Lower the resolution.") -> None:
    if count > MOST_ELEMENTS:
        raise InputError(
            f"This cell would have {count:,} elements, and the limit is {MOST_ELEMENTS:,}. {cure}"
        )


def as_array(value: object) -> np.ndarray:
    try:
        return np.asarray(value)
    except ValueError:
        return np.asarray(None)

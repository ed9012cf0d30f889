"""Warnings that point at the user's own line."""

import inspect
import warnings

from diffbiot.errors import DiffbiotWarning

_LIBRARIES = ("diffbiot", "equinox", "jax", "contextlib", "functools")


def warn(message: str) -> None:
    """Python shows a text once for each line, so blaming a library's would hide later cells'."""
    level, frame = 1, inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DiffbiotWarning, stacklevel=level)

"""The errors and warnings that diffbiot raises on purpose."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LIBRARIES = ("diffbiot", "equinox", "jax", "contextlib", "functools")
_is_silenced = ContextVar("is_silenced", default=False)


class DiffbiotError(Exception):
    """Base of every error below."""


class InputError(DiffbiotError, ValueError):
    """An argument, option or file cannot be used. The message names the cause and the cure."""


class MeshError(InputError):
    """A mesh is not a valid periodic cell."""


class SolverError(DiffbiotError, RuntimeError):
    """A solve gave no answer that can be trusted."""


class DiffbiotWarning(UserWarning):
    """A result stands, with a caveat."""


def warn(message: str) -> None:
    """Point at the user's line. Python shows a text once for each, so ours would hide repeats."""
    if _is_silenced.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DiffbiotWarning, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's `warn`ings. `warnings.catch_warnings` would drop every thread's."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)

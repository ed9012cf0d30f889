"""Loading jax-fem quietly. It is an extra, under the GPL."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from diffbiot.errors import DiffbiotError

ELEMENT_NAMES = {4: "TET4", 10: "TET10", 8: "HEX8", 20: "HEX20", 27: "HEX27"}
"""By number of nodes. jax-fem orders the nodes as VTK does."""


class JaxFemUnavailable(DiffbiotError, ImportError):
    """jax-fem, or something that it imports, cannot be loaded."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide jax-fem's banner and log, and undo what it sets in NumPy and in other loggers."""
    own, others = logging.getLogger("jax_fem"), map(logging.getLogger, ("jax", "tensorflow"))
    levels, was_disabled = {logger: logger.level for logger in others}, own.disabled
    own.disabled = True
    try:
        with redirect_stdout(io.StringIO()), np.printoptions():
            yield
    finally:
        own.disabled = was_disabled
        for logger, level in levels.items():
            logger.setLevel(level)


@cache
def load() -> Any:
    """The package, without `jax_fem.solver`, which needs PETSc and switches on 64-bit floats."""
    try:
        with quietly():
            import_module("jax_fem.problem")
    except ModuleNotFoundError as error:
        raise JaxFemUnavailable(
            f"jax-fem is not installed ({error}). Install the extra: "
            "pip install '.[jaxfem]' in a clone of diffbiot."
        ) from error
    except (OSError, ImportError) as error:
        raise JaxFemUnavailable(
            f"jax-fem cannot load ({error}). Its dependency gmsh needs the system's OpenGL and X "
            "libraries, such as libglu1-mesa, libxcursor1, libxft2 and libxinerama1 on Debian."
        ) from error
    return import_module("jax_fem")

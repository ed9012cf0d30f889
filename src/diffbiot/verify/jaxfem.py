"""Loading jax-fem quietly, and meshes to and from it. It is an extra, under the GPL."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from diffbiot.errors import DiffbiotError, InputError
from diffbiot.geometry.arguments import RegionKeys
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.make import make_cell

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


def to_jax_fem(cell: Cell) -> Any:
    """The whole cell, pores included, as a `jax_fem.generate_mesh.Mesh`.

    A `Mesh` has no place for `regions`, `fluid`, `lattice` and `names`, so they are added to it
    as attributes, which `from_jax_fem` reads.
    """
    if not isinstance(cell, Cell):
        raise InputError(f"Expected a Cell, not {type(cell).__name__}.")
    name = ELEMENT_NAMES[cell.elements.shape[1]]
    mesh = load().generate_mesh.Mesh(np.array(cell.points), np.array(cell.elements), name)
    mesh.regions, mesh.fluid = np.array(cell.regions), cell.fluid
    mesh.lattice, mesh.names = np.array(cell.lattice), dict(topology_of(cell).names)
    return mesh


def from_jax_fem(
    mesh: Any,
    regions: ArrayLike | None = None,
    *,
    fluid: RegionKeys | None = None,
    lattice: ArrayLike | None = None,
) -> Cell:
    """A cell from a periodic `jax_fem.generate_mesh.Mesh`. The options are those of `make_cell`."""
    if not hasattr(mesh, "points") or not hasattr(getattr(mesh, "cells", None), "shape"):
        raise InputError(
            f"Expected a jax_fem Mesh, with the arrays points and cells, not {type(mesh)}."
        )
    return make_cell(
        np.array(mesh.points),
        np.array(mesh.cells),
        getattr(mesh, "regions", None) if regions is None else regions,
        fluid=getattr(mesh, "fluid", ()) if fluid is None else fluid,
        lattice=getattr(mesh, "lattice", None) if lattice is None else lattice,
        names=getattr(mesh, "names", None),
    )

"""A small cell that hides nothing, shared by the tests of derivatives so that it compiles once."""

from functools import cache

import numpy as np
import pytest
from grids import SKEW, grid, warp

import diffbiot as db
from diffbiot.fem.elements import TETRA
from diffbiot.verify.jaxfem import JaxFemUnavailable, load
from diffbiot.verify.motions import random_motion

PRIMARY = ("porosity", "stiffness", "coupling", "storage", "permeability")
NAMES = (*PRIMARY, "biot_modulus", "skempton", "undrained_compliance")
MICROMETRE, GIGAPASCAL = 1e-6, 1e9


def random_solid(seed, modulus):
    factor = np.random.default_rng(seed).normal(size=(6, 6))
    return db.anisotropic(modulus * (np.eye(6) + factor @ factor.T / 6))


@cache
def awkward():
    """Sheared, tiny, with two anisotropic solids, a compressible fluid and one open direction."""
    image = np.ones((3, 3, 3), dtype=int)
    image[:, 1:, 1:] = 2
    image[:2, 0, 1:] = 3
    points, elements, regions = grid(image, TETRA)
    lattice = MICROMETRE * SKEW
    cell = db.make_cell(warp(points) @ lattice, elements, regions, fluid=[2], lattice=lattice)
    solids = {1: random_solid(1, GIGAPASCAL), 3: random_solid(2, 7 * GIGAPASCAL)}
    return db.Homogenizer(cell, solids, 0.4 / GIGAPASCAL, tolerance=1e-11), cell


def motion_of(cell, seed=0):
    return random_motion(cell, np.random.default_rng(seed))


def named(record, names=NAMES):
    return {name: getattr(record, name) for name in names}


def assert_close(found, expected, tolerance):
    """To a share of each tensor's norm."""
    for name, tensor in expected.items():
        error = np.linalg.norm(np.ravel(found[name] - tensor))
        assert error <= tolerance * np.linalg.norm(np.ravel(tensor)), name


def require_jax_fem():
    """Only a gmsh that cannot load is a reason to skip; a missing extra is a failure."""
    try:
        load()
    except JaxFemUnavailable as error:
        cause = error.__cause__
        if isinstance(cause, OSError) or getattr(cause, "name", None) == "gmsh":
            pytest.skip(f"jax-fem's dependency gmsh cannot load: {cause}")
        raise

"""Pieces of case files, and coefficients with closed forms, for the tests of both."""

import numpy as np

import diffbiot as db

TINY = '[cell]\ngenerator = "cross"\nresolution = 1\n'
STIFFEST = '[maximize]\nquantity = "stiffness"\n'


def isotropic_biot(young=2.0, poisson=0.25, coupling=0.6, storage=0.5, permeability=None):
    shear, delta = young / (2 * (1 + poisson)), np.eye(3)
    identity = np.einsum("ik,jl->ijkl", delta, delta) + np.einsum("il,jk->ijkl", delta, delta)
    volumetric = 2 * poisson / (1 - 2 * poisson) * np.multiply.outer(delta, delta)
    permeability = [[3.0, 1, 0], [1, 2, 0], [0, 0, 5]] if permeability is None else permeability
    parts = shear * (identity + volumetric), coupling * delta, storage, permeability, 0.2
    return db.Biot(*map(np.asarray, parts))

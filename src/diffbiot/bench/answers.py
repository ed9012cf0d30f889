"""What the benchmark's answers are held to: another program's values, and finite differences."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from diffbiot.design.evaluator import pack
from diffbiot.geometry.spline_box import SplineBox
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.homogenize.voigt import to_voigt

ALLOWED = {
    "porosity": 1e-4,
    "stiffness": 1e-4,
    "coupling": 1e-4,
    "storage": 1e-4,
    "permeability": 5e-4,
    "jacobian": 1e-4,
}
"""Relative differences. On curved elements, two programs' quadrature rules differ by this much."""

_STEP = 1e-4

# From NGSolve 6.2.2608, on the mesh of `cells.cross(resolution=n)` with the same elements, for
# E = 1 and ν = 0.3: φ, A11, A12, A44, B11, M and K11.
# `python benchmarks/peers.py --record n` prints a row.
_CROSS = {
    3: (0.09248751, 1.04284, 0.4035862, 0.3046937, 0.2599952, 0.2010092, 5.099238e-05),
    5: (0.09252138, 1.041676, 0.4033715, 0.3040612, 0.2606326, 0.2017334, 5.116136e-05),
}


def cross_by_ngsolve(resolution: int) -> dict[str, Any]:
    """The mesh has cubic symmetry, so seven numbers give every entry."""
    porosity, along, across, shear, coupling, storage, permeability = _CROSS[resolution]
    normal = np.repeat([1.0, 0.0], 3)
    stiffness = np.diag(np.repeat([along - across, shear], 3)) + across * np.outer(normal, normal)
    return {
        "porosity": porosity,
        "stiffness": stiffness,
        "coupling": coupling * normal,
        "storage": storage,
        "permeability": permeability * np.eye(3),
    }


def in_voigt_form(biot: Biot) -> dict[str, Any]:
    biot = jax.device_get(biot)
    flow = {} if biot.permeability is None else {"permeability": biot.permeability}
    tensors = {"stiffness": to_voigt(biot.stiffness), "coupling": to_voigt(biot.coupling)}
    return {"porosity": biot.porosity, "storage": biot.storage} | tensors | flow


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, float]:
    """For each coefficient that they give, relative to its largest entry."""
    return {
        name: float(np.abs(np.subtract(ours[name], own)).max() / np.abs(own).max())
        for name, own in theirs.items()
        if name in ALLOWED
    }


def jacobian_difference(homogenize: Homogenizer, box: SplineBox, jacobian: np.ndarray) -> float:
    """From central differences along a random direction, at the design zero.

    Each row is judged by its own length, since the coefficients differ in their units.
    """
    direction = np.random.default_rng(0).normal(size=box.size)
    direction /= np.linalg.norm(direction)
    ahead, behind = (np.asarray(pack(homogenize(box(s * direction)))) for s in (_STEP, -_STEP))
    misses = np.abs((ahead - behind) / (2 * _STEP) - jacobian @ direction)
    return float((misses / np.linalg.norm(jacobian, axis=1)).max() * np.sqrt(box.size))


def wrong(found: Mapping[str, float]) -> list[str]:
    """The names whose difference is too large, or NaN."""
    return [name for name, difference in found.items() if not difference <= ALLOWED[name]]

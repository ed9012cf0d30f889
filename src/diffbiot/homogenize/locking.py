"""The warning that displacement elements lock: they come out too stiff in some materials.

A material locks when some ways of straining it are far stiffer than the others, as a change of
volume is in a gel. The cost grows with that contrast and with the size of the elements at the pore
wall. `estimated_error` is an upper envelope of errors that were measured against finer meshes, on
the cross, a gyroid and cubic struts, for Poisson's ratios from −0.95 to 0.499. It counts only what
is lost beyond the same mesh's error at ν = 0.3.
"""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from diffbiot.checks import is_traced
from diffbiot.errors import warn
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.connectivity import neighbours
from diffbiot.geometry.voxels import Voxels
from diffbiot.homogenize.elasticity import Elasticity
from diffbiot.homogenize.voigt import from_voigt, to_voigt
from diffbiot.homogenize.volumetric import is_nearly_incompressible, keeps_its_shear, split

_LIMIT = 0.01
_ORDINARY = 3.25  # the contrast 3κ / 2μ at ν = 0.3
_FINEST = 0.42  # A finer wall gains no credit, since the elements away from it may be coarse.
_ON_GRID = 0.06  # of order 1's estimate: twice what halving the voxels of five images took off
_KELVIN = np.sqrt([1, 1, 1, 2, 2, 2])


def wall_coarseness(cell: Cell, volumes: Float[np.ndarray, " element"]) -> float:
    """The size of the solid's elements at its walls, over the thickness of the lesser phase.

    A border between two solids counts as a wall. Without any, the result is 0.
    """
    topology = topology_of(cell)
    behind, regions = neighbours(topology).elements, topology.regions
    is_wall = ~topology.is_fluid[:, None] & ((behind < 0) | (regions[behind] != regions[:, None]))
    element, face = np.nonzero(is_wall)
    if not len(element):
        return 0.0
    corners = topology.elements[element[:, None], np.array(topology.element.faces)[face]]
    a, b, c, d = np.asarray(cell.points)[corners[:, [0, 1, 2, -1]].T]
    areas = np.linalg.norm(np.cross(c - a, d - b), axis=1) / 2
    whole, solid = abs(np.linalg.det(np.asarray(cell.lattice))), ~topology.is_fluid
    phases = np.bincount(np.unique(regions[solid], return_inverse=True)[1], volumes[solid])
    thickness = (whole - max(*phases, whole - phases.sum())) / areas.sum()
    sizes = np.cbrt(volumes[element])
    if topology.is_planar:  # Those of three-dimensional elements with the same edges, roughly.
        height = np.linalg.norm(np.asarray(cell.lattice)[2])
        sizes = np.sqrt(volumes[element] / height * (2 if topology.element.is_simplex else 1))
    return float(np.average(sizes, weights=areas) / thickness)


def voxel_coarseness(image: Voxels) -> float:
    """`wall_coarseness` of an image. Without a wall, the result is 0."""
    faces = sum(np.count_nonzero(np.diff(image.regions, axis=axis)) for axis in range(3))
    return float(faces / max(image.regions.size - np.bincount(image.regions.ravel()).max(), 1))


def estimated_error(stiffness: Any, order: int, coarseness: Any) -> Any:
    """The relative error that locking can add, for a 6×6 stiffness in NumPy or JAX."""
    xp = stiffness.__array_namespace__()
    matrix = stiffness * np.outer(_KELVIN, _KELVIN)
    moduli, bulk = xp.linalg.eigvalsh(matrix), matrix[:3, :3].sum() / 3
    # As ν nears −1 it is shear that is far stiffer than a change of volume.
    auxetic = moduli[1] / bulk
    gap = (moduli[1:] / moduli[:-1]).max()  # Two families of fibres make two strains stiff.
    contrast = xp.maximum(gap, _ORDINARY * xp.maximum(auxetic, 1))
    size = xp.where(coarseness > 0, xp.maximum(coarseness, _FINEST), 0)
    if order == 1:
        return 0.035 * size * (contrast - _ORDINARY)
    return 0.035 * size**3 * (xp.sqrt(contrast) - _ORDINARY**0.5)


def _error_with_pressure(moduli: Any, coarseness: Any) -> Any:
    """Only the retained stiffness can lock. But the pores now take up all of a change of volume,
    so a coarse wall costs more than at ν = 0.3: 2 % and 10 % on the cross at resolutions 2 and 1.
    """
    locking = estimated_error(to_voigt(split(moduli).retained), 2, coarseness)
    at_wall = 0.06 * coarseness**3 * is_nearly_incompressible(moduli)
    return moduli.__array_namespace__().maximum(locking, at_wall)


def warn_of_locking(
    elasticity: Elasticity, coarseness: Any, *, at_run_time: bool = False, on_grid: bool = False
) -> None:
    """Materials that JAX traces are checked only `at_run_time`, which takes a host callback."""
    stiffnesses = {region: m.stiffness for region, m in elasticity.materials.items()}
    order, is_mixed = elasticity.order, elasticity.is_mixed

    def error(stiffness: Any, coarseness: Any) -> Any:
        if is_mixed:
            return _error_with_pressure(from_voigt(stiffness), coarseness)
        return estimated_error(stiffness, order, coarseness) * (_ON_GRID if on_grid else 1)

    def check(stiffnesses: dict[int, Any], coarseness: Any) -> None:
        for region, stiffness in jax.device_get(stiffnesses).items():
            stiffness = np.asarray(stiffness)
            is_valid = np.isfinite(stiffness).all() and np.linalg.eigvalsh(stiffness)[0] > 0
            is_valid = is_valid and (not is_mixed or keeps_its_shear(from_voigt(stiffness)))
            if is_valid and error(stiffness, np.asarray(coarseness)) > _LIMIT:
                warn(_message(region, stiffness, order, is_mixed, on_grid))
                return

    if not is_traced((stiffnesses, coarseness)):
        check(stiffnesses, coarseness)
    elif at_run_time and os.environ.get("EQX_ON_ERROR") != "nan":
        stiffnesses, coarseness = lax.stop_gradient((stiffnesses, coarseness))
        errors = [error(each, coarseness) for each in stiffnesses.values()]
        locks = jnp.stack(errors).max() > _LIMIT
        lax.cond(locks, lambda: jax.debug.callback(check, stiffnesses, coarseness), lambda: None)


def _message(region: int, stiffness: np.ndarray, order: int, is_mixed: bool, on_grid: bool) -> str:
    compliance = np.linalg.inv(stiffness)
    ratios = -(compliance[:3, :3] / compliance.diagonal()[:3])[~np.eye(3, dtype=bool)]
    is_isotropic = np.ptp(ratios) < 1e-6
    cause = f"has Poisson's ratio {ratios[0]:.10g}" if is_isotropic else "is strongly anisotropic"
    elements = f"elements of order {order} may lock on this mesh"
    if on_grid:
        elements, cure = "the voxels may lock", "Use smaller voxels, or a mesh of order 2"
    elif order == 1:
        cure = "Use order 2"
    elif not is_nearly_incompressible(from_voigt(stiffness)):
        cure = "Refine the mesh"
    elif is_mixed:
        elements, cure = "this mesh may be too coarse at the walls", "Refine the mesh"
    else:
        cure = "Build the Homogenizer with this solid, so that its elements get a pressure"
    return (
        f"The solid of region {region} {cause}, so {elements}: the stiffness can be too high, and "
        f"the storage too low, by 1 % or far more. {cure}, and check the result with --verify or "
        f"{'Grid' * on_grid}Homogenizer.verify."
    )

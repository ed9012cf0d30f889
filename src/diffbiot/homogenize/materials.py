"""The solid's elastic materials."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffbiot import checks
from diffbiot.errors import InputError
from diffbiot.fem.precision import require_double_precision
from diffbiot.geometry.arguments import region_number
from diffbiot.geometry.topology import Topology

_VOLUMETRIC = np.outer([1.0, 1, 1, 0, 0, 0], [1.0, 1, 1, 0, 0, 0])
_SHEAR = np.diag([2.0, 2, 2, 1, 1, 1])
_SHEAR_ORDERS = {
    "voigt": [0, 1, 2, 3, 4, 5],
    "abaqus": [0, 1, 2, 5, 4, 3],
    "sfepy": [0, 1, 2, 5, 4, 3],
}
_SYMMETRIC_TO = 1e-5  # of the largest entry: a table printed to six digits passes


class Material(eqx.Module):
    """A linear elastic solid. Make one with `isotropic` or `anisotropic`."""

    stiffness: Float[Array, "6 6"]
    """In the order 11, 22, 33, 23, 13, 12, acting on engineering shear strains."""


Solid = Material | Mapping[Any, Material]
"""One material, or one for each region by number or name."""


def isotropic(young: ArrayLike = 1.0, poisson: ArrayLike = 0.3) -> Material:
    """An isotropic solid, differentiable in Young's modulus and Poisson's ratio.

    Args:
        young: Young's modulus, in any unit of stress. The coefficients come in that unit.
        poisson: Poisson's ratio, above −1 and below 0.5.
    """
    require_double_precision()
    e: Any = checks.known("Young's modulus (young)", young)
    nu: Any = checks.known("Poisson's ratio (poisson)", poisson)
    if e is not None:
        checks.positive("Young's modulus (young)", e)
    if nu is not None:
        checks.poisson("poisson", nu)
    e, nu = young if e is None else e, poisson if nu is None else nu
    shear = e / (2 * (1 + nu))
    return Material(jnp.asarray(shear * (_SHEAR + 2 * nu / (1 - 2 * nu) * _VOLUMETRIC)))


def anisotropic(
    stiffness: Any, *, shear_order: Literal["voigt", "abaqus", "sfepy"] | str = "voigt"
) -> Material:
    """A solid with a symmetric positive definite 6×6 stiffness, differentiable in its entries.

    Args:
        stiffness: Plain tensor components, so that it acts on engineering shear strains.
        shear_order: `"voigt"` for 23, 13, 12; `"abaqus"` or `"sfepy"` for 12, 13, 23.
    """
    require_double_precision()
    order = _SHEAR_ORDERS[checks.choice("shear_order", shear_order, _SHEAR_ORDERS)]
    matrix: Any = checks.known("The stiffness", stiffness, (6, 6))
    if matrix is None:
        matrix = jnp.asarray(stiffness, dtype=float)
    else:
        _check_stiffness(matrix)
    return Material(jnp.asarray((matrix + matrix.T)[np.ix_(order, order)] / 2))


def check_symmetric(matrices: Float[np.ndarray, "*batch 6 6"]) -> None:
    skew = np.abs(matrices - matrices.mT)
    is_skew = skew > _SYMMETRIC_TO * np.abs(matrices).max(axis=(-2, -1), keepdims=True)
    if is_skew.any():
        *member, i, j = np.unravel_index(np.where(is_skew, skew, 0).argmax(), skew.shape)
        matrix = matrices[*member]
        raise InputError(
            f"The stiffness is not symmetric: row {i + 1}, column {j + 1} is {matrix[i, j]:g}, "
            f"but row {j + 1}, column {i + 1} is {matrix[j, i]:g}. Give both triangles."
        )


def _check_stiffness(matrix: Float[np.ndarray, "6 6"]) -> None:
    check_symmetric(matrix)
    least, *_, greatest = np.linalg.eigvalsh(matrix + matrix.T) / 2
    if least <= 1e-12 * greatest:
        raise InputError(
            f"The stiffness is not positive definite: its least eigenvalue is {least:g}. "
            "Check the entries; every strain must store energy."
        )


def solid_regions(topology: Topology) -> list[int]:
    return np.unique(topology.regions[~topology.is_fluid]).tolist()


def by_region(solid: Solid, topology: Topology) -> tuple[Material, ...]:
    """The material of each of `solid_regions`."""
    return of_regions(solid, solid_regions(topology), topology.fluid, topology.names)


def of_regions(
    solid: Solid, regions: Sequence[int], fluid: Sequence[int], names: Mapping[str, int]
) -> tuple[Material, ...]:
    materials = solid.values() if isinstance(solid, Mapping) else [solid]
    if not all(isinstance(material, Material) for material in materials):
        raise InputError(
            "The solid must be isotropic(...), anisotropic(...) or a dict of them by region, "
            f"not {solid!r}."
        )
    if any(material.stiffness.shape != (6, 6) for material in materials):
        raise InputError("This is a batch of materials. Call the Homogenizer under jax.vmap.")
    if isinstance(solid, Material):
        return (solid,) * len(regions)
    present = sorted([*regions, *fluid])
    given = {region_number(key, present, names): m for key, m in solid.items()}
    if len(given) < len(solid):
        raise InputError(
            f"The materials {list(solid)} name one region twice. Give it one material."
        )
    if wet := sorted(set(given) & set(fluid)):
        raise InputError(
            f"Region {wet[0]} is fluid, so it takes no material. The solid is {regions}."
        )
    if missing := [region for region in regions if region not in given]:
        raise InputError(
            f"Region {missing[0]} has no material. Give one for each of the solid regions "
            f"{regions}, or name it as fluid if it is a pore."
        )
    return tuple(given[region] for region in regions)

"""The part of a stiffness that a pressure carries, when the solid is nearly incompressible.

A stiffness D has the bulk modulus κ = I:D:I / 9, and answers a dilation with a stress along
s = D:I / 3κ, which is I in an isotropic solid. Then D − κ s⊗s stays bounded, however stiff one
volumetric mode becomes, and μ is its mean shear modulus. With the share g² of the pressure,

    D = D₀ + b⊗b / c,      b = g μ s,      c = μ² / (κ − 2μ/3).

Up to Poisson's ratio 0.45, g is 0 and D₀ is D. From there g rises smoothly to 1, which leaves
D₀ = 2μ I, as in Herrmann's formulation. So the coefficients are one function of the material, with
continuous second derivatives, whichever elements were set up.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

SWITCH = 0.45
"""The Poisson's ratio above which the pressure takes a share."""
_SWITCH_RATIO = 2 * (1 + SWITCH) / (3 - 6 * SWITCH)  # κ / μ there
_STEEPNESS = 5  # κ / μ of D₀ then peaks within a tenth of its value at the switch.
_GREATEST_RATIO = 1e11  # Rounding D then changes μ by some 1e-5.
_IDENTITY = np.eye(3)


class Split(NamedTuple):
    """D₀, b and c. The stress is D₀:e + b q, where the pressure q = b:e / c has no unit."""

    retained: Float[Array, "*region 3 3 3 3"]
    coupling: Float[Array, "*region 3 3"]
    softness: Float[Array, "*region"]


def split(moduli: Any) -> Split:
    """For tensors in NumPy or JAX. It needs no eigenvector, so it has derivatives of any order."""
    xp = moduli.__array_namespace__()
    bulk, shear, mode = _bulk_and_shear(moduli)
    contrast = _contrast(bulk, shear, mode)
    is_above = contrast > _SWITCH_RATIO
    ratio, contrast = (xp.where(is_above, x, _SWITCH_RATIO) for x in (bulk / shear, contrast))
    root = (1 - (_SWITCH_RATIO / contrast) ** _STEEPNESS) ** 2
    direction = root[..., None, None] * mode
    square = direction[..., None, None] * direction[..., None, None, :, :]
    return Split(
        moduli - (shear * (ratio - 2 / 3))[..., None, None, None, None] * square,
        shear[..., None, None] * direction,
        shear / (ratio - 2 / 3),
    )


def is_nearly_incompressible(moduli: Any) -> Any:
    """Whether the pressure has a share. Rounding does not put the switch itself above it."""
    return _contrast(*_bulk_and_shear(moduli)) > (1 + 1e-9) * _SWITCH_RATIO


def keeps_its_shear(moduli: Any) -> Any:
    """Whether μ stands clear of the rounding error of κ."""
    bulk, shear, _ = _bulk_and_shear(moduli)
    return bulk < _GREATEST_RATIO * shear


def longitudinal_modulus(moduli: Any) -> Any:
    """κ + 4μ/3, with which a solid resists a pressure that varies quickly."""
    bulk, shear, _ = _bulk_and_shear(moduli)
    return bulk + 4 / 3 * shear


def equivalent_strain(
    moduli: Float[Array, "element 3 3 3 3"],
    strain: Float[Array, "element point 3 3"],
    pressure: Float[Array, "element point"],
) -> Float[Array, "element point 3 3"]:
    """The strain that D turns into the stress D₀:e + b q. It differs from e by a dilation.

    The displacement's own change of volume is right only on average, and κ would magnify the rest.
    """
    (_, coupling, softness), bulk = split(moduli), _bulk_and_shear(moduli)[0]
    lack = pressure - (coupling[:, None] * strain).sum(axis=(-2, -1)) / softness[:, None]
    dilation = lack * (coupling.trace(axis1=-2, axis2=-1) / (9 * bulk))[:, None]
    return strain + dilation[..., None, None] * _IDENTITY


def _contrast(bulk: Any, shear: Any, mode: Any) -> Any:
    """κ / μ, which fades to 0 as s turns from a dilation. A pressure does not suit stiff fibres."""
    distance = ((mode - _IDENTITY) ** 2).sum(axis=(-2, -1))
    return bulk / shear * (1 - distance**2).clip(min=0) ** 3


def _bulk_and_shear(moduli: Any) -> tuple[Any, Any, Any]:
    """κ, μ and s."""
    stress = (moduli * _IDENTITY).sum(axis=(-2, -1))
    bulk = (stress * _IDENTITY).sum(axis=(-2, -1)) / 9
    mode = stress / (3 * bulk[..., None, None])
    trace = (moduli * np.eye(9).reshape(3, 3, 3, 3)).sum(axis=(-4, -3, -2, -1))
    return bulk, (trace - bulk * (mode**2).sum(axis=(-2, -1))) / 10, mode

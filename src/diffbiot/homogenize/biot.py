"""The coefficients of Biot's model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffbiot.display import Block, Displayed
from diffbiot.errors import SolverError
from diffbiot.homogenize import derived
from diffbiot.homogenize.derived import is_singular
from diffbiot.homogenize.engineering import EngineeringConstants, constants, unit_axes
from diffbiot.homogenize.readout import coefficient_blocks
from diffbiot.solvers.guard import one_or_raise

_SINGULAR = (
    SolverError,
    "The drained stiffness is singular: some strain meets no resistance, because the solid is in "
    "loose pieces or does not span the cell in every direction. The compliances, the moduli "
    "and Skempton's tensor need its inverse and do not exist; the other coefficients are right.",
)


class Biot(Displayed, eqx.Module):
    """The effective coefficients of a porous material, as a pytree.

    With strain e, pore pressure p and viscosity η, they give the total stress σ = A:e − B p,
    the fluid content ζ = B:e + M p and the flux w = −(K/η) ∇p.
    """

    stiffness: Float[Array, "3 3 3 3"]
    """The drained stiffness A."""
    coupling: Float[Array, "3 3"]
    """Biot's tensor B."""
    storage: Float[Array, ""]
    """M, in 1/stress."""
    permeability: Float[Array, "3 3"] | None
    """The intrinsic permeability K, in length². None if the pores have no fluid elements."""
    porosity: Float[Array, ""]
    """The pores' fraction of the volume."""

    @property
    def biot_modulus(self) -> Float[Array, ""]:
        """1/M, which is infinite for a cell without pores."""
        return 1 / self.storage

    @property
    def skempton(self) -> Float[Array, "3 3"]:
        """A⁻¹B / (M + B:A⁻¹B), so that the undrained pressure is −skempton:σ."""
        return _with_inverse(derived.skempton, self)

    @property
    def undrained_compliance(self) -> Float[Array, "3 3 3 3"]:
        """A⁻¹ − A⁻¹B ⊗ A⁻¹B / (M + B:A⁻¹B), the strain per stress when no fluid escapes."""
        return _with_inverse(derived.undrained_compliance, self)

    def engineering_constants(
        self, *, undrained: bool = False, axes: ArrayLike | None = None
    ) -> EngineeringConstants:
        """Young's, shear and bulk moduli and Poisson's ratios. They are differentiable.

        The result has `young_modulus` (x, y, z), `shear_modulus` and `poisson_ratio` (yz, xz, xy),
        `reverse_poisson_ratio` (zy, zx, yx) and `bulk_modulus`. A ratio's first axis is pulled.

        Args:
            undrained: No fluid escapes. Otherwise the pore pressure stays zero.
            axes: Three perpendicular directions, one in each row, in place of x, y and z.

        Example:
            >>> biot.engineering_constants(undrained=True).young_modulus
        """
        return _with_inverse(_undrained if undrained else _drained, self, unit_axes(axes))

    def _blocks(self) -> list[Block]:
        return coefficient_blocks(self)


def drained_compliance(
    stiffness: Array, coupling: Array, storage: Array
) -> Float[Array, "3 3 3 3"]:
    """A⁻¹ on symmetric tensors, or an error if there is none."""
    biot = Biot(stiffness, coupling, storage, None, jnp.zeros_like(storage))
    return _with_inverse(derived.compliance, biot)


def _with_inverse(formula: Callable[..., Any], biot: Biot, *arguments: ArrayLike) -> Any:
    """A formula that needs A⁻¹, or an error if there is none."""
    factor = one_or_raise(_for_each_cell(_status, biot), {1: _SINGULAR})
    stiffness = biot.stiffness * factor[..., None, None, None, None]
    return _for_each_cell(formula, replace(biot, stiffness=stiffness), *arguments)


@partial(jax.jit, static_argnums=0)
def _for_each_cell(formula: Callable[..., Any], biot: Biot, *arguments: ArrayLike) -> Any:
    """`vmap` puts a batch's axes first."""
    for _ in range(biot.storage.ndim):
        formula = jax.vmap(formula, (0, *[None] * len(arguments)))
    return formula(biot, *arguments)


def _status(biot: Biot) -> Array:
    biot = lax.stop_gradient(biot)
    return is_singular(biot.stiffness, biot.coupling, biot.storage).astype(int)


def _drained(biot: Biot, axes: Array) -> EngineeringConstants:
    return constants(derived.compliance(biot), axes)


def _undrained(biot: Biot, axes: Array) -> EngineeringConstants:
    return constants(derived.undrained_compliance(biot), axes)

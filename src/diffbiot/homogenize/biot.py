"""The coefficients of Biot's model."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffbiot.errors import SolverError
from diffbiot.homogenize.voigt import UNIT_STRAINS, to_voigt
from diffbiot.solvers.guard import one_or_raise

_SINGULAR = (
    SolverError,
    "The drained stiffness is singular: some strain meets no resistance, because the solid is in "
    "loose pieces or does not span the cell in every direction. The compliances and Skempton's "
    "tensor need its inverse and do not exist; the other coefficients are right.",
)


class Biot(eqx.Module):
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

    @property
    def biot_modulus(self) -> Float[Array, ""]:
        """1/M, which is infinite for a cell without pores."""
        return 1 / self.storage

    @property
    def skempton(self) -> Float[Array, "3 3"]:
        """A⁻¹B / (M + B:A⁻¹B), so that the undrained pressure is −skempton:σ."""
        return _batched(_skempton, self, "(i,i)")

    @property
    def undrained_compliance(self) -> Float[Array, "3 3 3 3"]:
        """A⁻¹ − A⁻¹B ⊗ A⁻¹B / (M + B:A⁻¹B), the strain per stress when no fluid escapes."""
        return _batched(_undrained_compliance, self, "(i,i,i,i)")


def _batched(formula: Any, biot: Biot, shape: str) -> Array:
    """Apply a formula to one cell's coefficients, or to each of the batch that `vmap` returned."""
    if biot.storage.ndim == 0:
        return formula(biot.stiffness, biot.coupling, biot.storage)
    apply = jnp.vectorize(formula, signature=f"(i,i,i,i),(i,i),()->{shape}")
    return apply(biot.stiffness, biot.coupling, biot.storage)


def is_singular(stiffness: Any, coupling: Any, storage: Any) -> Any:
    """Whether A has no inverse. It takes NumPy or JAX arrays."""
    xp = stiffness.__array_namespace__()
    eigenvalues = xp.linalg.eigvalsh(to_voigt(stiffness))
    # Loose grains leave only rounding error in A; the fluid's share B:B/M gives the scale then.
    scale = xp.maximum(
        eigenvalues[-1], xp.sum(coupling**2) / xp.where(storage > 0, storage, np.inf)
    )
    return eigenvalues[0] <= 1e-10 * scale


def drained_compliance(
    stiffness: Array, coupling: Array, storage: Array
) -> Float[Array, "3 3 3 3"]:
    """A⁻¹ on symmetric tensors, or an error if there is none."""
    status = is_singular(*lax.stop_gradient((stiffness, coupling, storage))).astype(int)
    inverse = jnp.linalg.inv(to_voigt(stiffness)) * one_or_raise(status, {1: _SINGULAR})
    return jnp.einsum("mij,mn,nkl->ijkl", UNIT_STRAINS, inverse, UNIT_STRAINS)


def _responses(stiffness: Array, coupling: Array, storage: Array) -> tuple[Array, Array, Array]:
    """A⁻¹, the strain A⁻¹B under unit pore pressure, and Skempton's tensor."""
    compliance = drained_compliance(stiffness, coupling, storage)
    swelling = jnp.tensordot(compliance, coupling)
    capacity = storage + jnp.tensordot(coupling, swelling)
    # Without pores both B and M are zero, and no pressure arises.
    return compliance, swelling, swelling / jnp.where(capacity == 0, 1, capacity)


def _skempton(*coefficients: Array) -> Array:
    return _responses(*coefficients)[2]


def _undrained_compliance(*coefficients: Array) -> Array:
    compliance, swelling, skempton = _responses(*coefficients)
    return compliance - jnp.einsum("ij,kl->ijkl", swelling, skempton)

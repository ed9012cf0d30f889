"""The gradients of A, B, M, K and the porosity in all the points and in the lattice."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffbiot.fem.domain import Mapped
from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.core import Inputs, Problems
from diffbiot.homogenize.flow import Flow
from diffbiot.homogenize.formulas.integrals import (
    Integral,
    elastic_integrand,
    energy_integral,
    flow_integrand,
    volume_integral,
)
from diffbiot.homogenize.voigt import from_voigt, to_voigt


class Coefficients(NamedTuple):
    """The fields of a `Biot`, or their derivatives, with A and B in Voigt's form."""

    stiffness: Float[Array, "*variable 6 6"]
    coupling: Float[Array, "*variable 6"]
    storage: Float[Array, "*variable"]
    permeability: Float[Array, "*variable 3 3"] | None
    porosity: Float[Array, "*variable"]

    def tensors(self) -> tuple[Array, Array, Array, Array | None, Array]:
        """The same as whole tensors, for no variable."""
        return from_voigt(self.stiffness), from_voigt(self.coupling), *self[2:]


class Gradients(NamedTuple):
    """Partial derivatives, in which the variable's two axes come first.

    Paired points count as separate variables. Only a sum over a periodic motion has a meaning.
    """

    values: Biot
    points: Coefficients
    lattice: Coefficients

    def along(self, velocity: Array, lattice_velocity: Array) -> Coefficients:
        """The derivatives along one motion. They are linear in it."""
        return jax.tree.map(
            lambda p, q: jnp.tensordot(velocity, p) + jnp.tensordot(lattice_velocity, q),
            self.points,
            self.lattice,
        )


class Mean(NamedTuple):
    """An integral divided by the cell's volume, and its two partial derivatives."""

    value: Array
    points: Array
    lattice: Array


@eqx.filter_jit
def coefficient_gradients(problems: Problems, inputs: Inputs, fields: tuple) -> Gradients:
    """All the gradients in one pass over the mesh, from the fields that solve the cell problems."""
    # Under a user's jit these arrays are constants, which XLA would take long to fold.
    problems = lax.optimization_barrier(problems)
    cell, solid = inputs.cell, problems.elasticity
    energy = mean(
        energy_integral(solid, elastic_integrand, cell.points, inputs.stiffnesses, fields[0]), cell
    )
    solid_share = mean(volume_integral(solid.domain, cell.points), cell)
    porosity = Mean(1 - solid_share.value, -solid_share.points, -solid_share.lattice)
    permeability = _permeability(problems.flow, cell, fields[1]) if problems.flow else [None] * 3

    def coefficients(energy: Array, porosity: Array, permeability: Any) -> Coefficients:
        """The energy is [[A, C], [Cᵀ, −N]]. All of this is linear, so it serves derivatives too."""
        coupling = energy[..., 6, :6] + porosity[..., None] * to_voigt(np.eye(3))
        storage = inputs.compressibility * porosity - energy[..., 6, 6]
        if not problems.has_pores:
            coupling, storage, porosity = map(jnp.zeros_like, (coupling, storage, porosity))
        if permeability is None and not problems.has_voids:
            permeability = jnp.zeros((*porosity.shape, 3, 3))
        return Coefficients(energy[..., :6, :6], coupling, storage, permeability, porosity)

    values, in_points, in_lattice = map(coefficients, energy, porosity, permeability)
    return Gradients(Biot(*values.tensors()), in_points, in_lattice)


def mean(integral: Integral, cell: Cell) -> Mean:
    """δ ⨍ w = δ ∫ w / |Y| − ⨍ w ⨍ div V, where ⨍ div V = tr(L⁻¹ δL) for the lattice L."""
    value = integral.value / cell.volume
    swelling = jnp.linalg.inv(cell.lattice).T
    return Mean(value, integral.slopes / cell.volume, -jnp.tensordot(swelling, value, axes=0))


def _permeability(flow: Flow, cell: Cell, fields: tuple) -> Mean:
    """K = −⨍ w."""
    forces = flow.forces(cell.lattice)
    energy = mean(energy_integral(flow, flow_integrand, cell.points, forces, fields), cell)
    turning = _turning_forces(flow, cell, forces, fields) if len(flow.directions) < 3 else 0
    return Mean(-energy.value, -energy.points, turning - energy.lattice)


def _turning_forces(flow: Flow, cell: Cell, along: Array, fields: tuple) -> Array:
    """δf_c · ⨍ψ_d + δf_d · ⨍ψ_c, where the forces are a projector P on the open directions.

    Those turn with the lattice, whose mean velocity gradient is G = (L⁻¹ δL)ᵀ, and so
    δP = (I − P) G P + P Gᵀ (I − P).
    """
    padded = flow.pad(fields)

    def kernel(mapped: Mapped, indices: Any) -> Array:
        velocity, *_ = flow.sample(mapped, indices, along, padded)[1].values
        return jnp.tensordot(mapped.weights, velocity)

    mean_velocity = flow.domain.integrate(cell.points, kernel, flow.indices) / cell.volume
    turn = jnp.einsum("in,jm,jc->mnic", np.eye(3) - along, jnp.linalg.inv(cell.lattice), along)
    work = jnp.einsum("mnic,id->mncd", turn + turn.mT, mean_velocity)
    return work + work.mT

"""The gradients of the coefficients in all the points and in the lattice.

The mesh moves and carries the fields. A velocity V changes a volume by δ(dy) = div V dy and a
gradient by δ(∇u) = −∇u ∇V. For load cases c and d, with a density w_cd whose derivative in ∇u_c is
the flux τ_d,

    δ ∫ w_cd = ∫ w_cd div V − τ_d : (∇u_c ∇V) − τ_c : (∇u_d ∇V).

In the subscripts below e is the element, q the quadrature point and a the node.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffbiot.fem.domain import Domain, QuadratureGeometry, ScatterIndices
from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.core import CellState, Inputs, Setup, named_coefficients
from diffbiot.homogenize.elasticity import Elasticity
from diffbiot.homogenize.flow import TaylorHood
from diffbiot.homogenize.mixed import DisplacementPressure
from diffbiot.homogenize.problem import CellProblem, flux
from diffbiot.homogenize.stationary import Discretization, Sample, for_all_pairs
from diffbiot.homogenize.volumetric import Split

_IDENTITY = np.eye(3)[..., None]


class Integrand(NamedTuple):
    density: Float[Array, "element point case case"]
    gradient: Float[Array, "element point 3 3 case"]
    """∂u_i/∂y_j: the whole gradient, not its symmetric part."""
    flux: Float[Array, "element point 3 3 case"]


class Integral(NamedTuple):
    value: Float[Array, "*case"]
    slopes: Float[Array, "point 3 *case"]
    """Its derivative in each coordinate of each point."""


class Mean(NamedTuple):
    """An integral divided by the cell's volume, and its two partial derivatives."""

    value: Array
    points: Array
    lattice: Array


class Means(NamedTuple):
    """What all coefficients follow from: values, or derivatives with the variable's axes first."""

    energies: dict[str, Float[Array, "*variable case case"]]
    """By the problem's name."""
    porosity: Float[Array, "*variable"]


class Gradients(NamedTuple):
    """Partial derivatives, in which the variable's two axes come first.

    Paired points count as separate variables. Only a sum over a periodic motion has a meaning.
    """

    values: Means
    points: Means
    lattice: Means

    def along(self, velocity: Array, lattice_velocity: Array) -> Means:
        """The derivatives along one motion. They are linear in it."""
        return jax.tree.map(
            lambda p, q: jnp.tensordot(velocity, p) + jnp.tensordot(lattice_velocity, q),
            self.points,
            self.lattice,
        )


@eqx.filter_jit
def coefficient_gradients(setup: Setup, inputs: Inputs, fields: CellState) -> Gradients:
    """All the gradients in one pass over the mesh, from the fields that solve the cell problems."""
    # Under a user's jit these arrays are constants, which XLA would take long to fold.
    setup, cell = lax.optimization_barrier(setup), inputs.cell
    energies = {
        problem.name: _mean_energy(problem, discretization, cell, fields[problem.name])
        for problem in inputs.problems
        if (discretization := setup.discretizations.get(problem.name))
    }
    if setup.solid:
        share = mean(volume_integral(setup.solid, cell.points), cell)
        porosity = Mean(1 - share.value, -share.points, -share.lattice)
    else:
        porosity = Mean(jnp.zeros(()), jnp.zeros_like(cell.points), jnp.zeros((3, 3)))
    return Gradients(
        *(
            Means({name: getattr(e, part) for name, e in energies.items()}, getattr(porosity, part))
            for part in Mean._fields
        )
    )


def coefficient_changes(
    setup: Setup, inputs: Inputs, values: Means, changes: Means
) -> dict[str, Any]:
    """The derivative of each coefficient, by name, from those of the means."""
    named = {}
    for problem in inputs.problems:
        coefficients = partial(named_coefficients, setup, (problem,))
        if problem._is_built_in:  # Linear, so it maps derivatives as it maps values.
            named |= coefficients(*changes)
        else:  # A user's own algebra has no hand-derived formula.
            named |= jax.jvp(coefficients, tuple(values), tuple(changes))[1]
    return named


def mean(integral: Integral, cell: Cell) -> Mean:
    """δ ⨍ w = δ ∫ w / |Y| − ⨍ w ⨍ div V, where ⨍ div V = tr(L⁻¹ δL) for the lattice L."""
    value = integral.value / cell.volume
    swelling = jnp.linalg.inv(cell.lattice).T
    return Mean(value, integral.slopes / cell.volume, -jnp.tensordot(swelling, value, axes=0))


def _mean_energy(
    problem: CellProblem, discretization: Discretization, cell: Cell, fields: Any
) -> Mean:
    if isinstance(discretization, TaylorHood):
        integrand = flow_integrand
    elif isinstance(discretization, DisplacementPressure):
        integrand = mixed_integrand
    elif isinstance(problem, Elasticity):
        integrand = elastic_integrand
    else:
        integrand = partial(general_integrand, type(problem))
    parameters = discretization.parameters(problem, cell)
    energy = mean(energy_integral(discretization, integrand, cell.points, parameters, fields), cell)
    if isinstance(discretization, TaylorHood) and len(discretization.directions) < 3:
        turning = _turning_forces(discretization, cell, parameters, fields)
        return energy._replace(lattice=energy.lattice - turning)
    return energy


def _turning_forces(flow: TaylorHood, cell: Cell, along: Array, fields: tuple) -> Array:
    """δf_c · ⨍ψ_d + δf_d · ⨍ψ_c, where the forces are a projector P on the open directions.

    Those turn with the lattice, whose mean velocity gradient is G = (L⁻¹ δL)ᵀ, and so
    δP = (I − P) G P + P Gᵀ (I − P).
    """
    padded = flow.pad(fields)

    def kernel(mapped: QuadratureGeometry, indices: Any) -> Array:
        velocity, *_ = flow.sample(mapped, indices, along, padded)[1].values
        return jnp.tensordot(mapped.weights, velocity)

    mean_velocity = flow.domain.integrate(cell.points, kernel, flow.indices) / cell.volume
    turn = jnp.einsum("in,jm,jc->mnic", np.eye(3) - along, jnp.linalg.inv(cell.lattice), along)
    work = jnp.einsum("mnic,id->mncd", turn + turn.mT, mean_velocity)
    return work + work.mT


def elastic_integrand(stiffness: Float[Array, "element 3 3 3 3"], sample: Sample) -> Integrand:
    """w_cd = σ_c : (E_d + ∇ω_d) − p_c div ω_d − p_d div ω_c, and τ = σ − p I."""
    gradient, (macroscopic_strain, pressure) = sample.gradient, sample.load
    strain = macroscopic_strain + gradient
    stress = jnp.einsum("eijkl,eqklc->eqijc", stiffness, strain)
    pressure_work = pressure[:, None] * _divergence(gradient)[:, :, None]
    density = contract(stress, strain) - _both_ways(pressure_work)
    return Integrand(density, gradient, stress - pressure * _IDENTITY)


def mixed_integrand(material: Split, sample: Sample) -> Integrand:
    """The elastic w_cd of D₀, plus q_c b:e_d + q_d b:e_c − c q_c q_d. The flux gains q b."""
    density, gradient, flux = elastic_integrand(material.retained, sample)
    pressure, strain = sample.values, sample.load[0] + gradient
    swelling = jnp.einsum("eij,eqijc->eqc", material.coupling, strain)
    swelling -= material.softness[:, None, None] * pressure / 2
    density += _both_ways(pressure[..., None] * swelling[:, :, None])
    stress = material.coupling[:, None, :, :, None] * pressure[:, :, None, None]
    return Integrand(density, gradient, flux + stress)


def flow_integrand(_: None, sample: Sample) -> Integrand:
    """w_cd = ∇ψ_c : ∇ψ_d − π_c div ψ_d − π_d div ψ_c − f_c·ψ_d − f_d·ψ_c − r_c r_d.

    The flux is τ = ∇ψ − π I.
    """
    gradient, (velocity, pressure, ripple), force = sample
    pressure_work = pressure[..., None] * _divergence(gradient)[:, :, None]
    force_work = jnp.einsum("ic,eqid->eqcd", force, velocity)
    density = contract(gradient, gradient) - _both_ways(pressure_work + force_work)
    density -= ripple[..., None] * ripple[:, :, None]
    return Integrand(density, gradient, gradient - pressure[:, :, None, None] * _IDENTITY)


def general_integrand(kind: type[CellProblem], material: Array, sample: Sample) -> Integrand:
    """For any other problem: its own density, and the flux that follows from its linearity."""
    fluxes = for_all_pairs(lambda material, _, b: flux(kind, material, b))(material, sample)
    density = for_all_pairs(kind.density)(material, sample)
    return Integrand(density, sample.gradient, fluxes[..., 0, :])


def energy_integral(
    problem: Discretization,
    integrand: Callable[[Any, Sample], Integrand],
    points: Array,
    parameters: Any,
    fields: Any,
) -> Integral:
    """∫ w_cd, and the formula above for V = each node's shape function along each axis k."""
    domain, padded = problem.domain, problem.pad(fields)

    def kernel(mapped: QuadratureGeometry, indices: Any) -> list[Array]:
        density, gradient, flux = integrand(*problem.sample(mapped, indices, parameters, padded))
        velocity_gradient = _weighted_gradients(domain, mapped)
        swelling = jnp.einsum("eqak,eqcd->eakcd", velocity_gradient, density)
        traction = jnp.einsum("eqal,eqild->eqiad", velocity_gradient, flux)
        convection = jnp.einsum("eqiad,eqikc->eakcd", traction, gradient)
        # Only the symmetric part in c and d is kept, so one convection term serves for both.
        return [jnp.einsum("eq,eqcd->ecd", mapped.weights, density), swelling - 2 * convection]

    value, slopes = domain.assemble(points, kernel, _targets(domain, points), problem.indices)
    return Integral(_both_ways(value[0]) / 2, _both_ways(slopes) / 2)


def volume_integral(domain: Domain, points: Array) -> Integral:
    """∫ 1, and δ ∫ 1 = ∫ div V."""

    def kernel(mapped: QuadratureGeometry, _: None) -> list[Array]:
        return [mapped.weights.sum(axis=1), _weighted_gradients(domain, mapped).sum(axis=1)]

    value, slopes = domain.assemble(points, kernel, _targets(domain, points))
    return Integral(value[0], slopes)


def _targets(domain: Domain, points: Array) -> list[ScatterIndices]:
    """One total, and one row for each point."""
    return [
        ScatterIndices(jnp.zeros_like(domain.nodes[..., 0]), 1),
        ScatterIndices(domain.nodes, len(points)),
    ]


def _weighted_gradients(
    domain: Domain, mapped: QuadratureGeometry
) -> Float[Array, "element point node 3"]:
    return mapped.gradients(domain.geometry) * mapped.weights[..., None, None]


def _divergence(gradient: Array) -> Float[Array, "element point case"]:
    return gradient[:, :, 0, 0] + gradient[:, :, 1, 1] + gradient[:, :, 2, 2]


def contract(first: Array, second: Array) -> Float[Array, "element point case case"]:
    return jnp.einsum("eqijc,eqijd->eqcd", first, second)


def _both_ways(pairs: Array) -> Array:
    return pairs + pairs.mT

"""How the integrals of the two cell problems change when the mesh moves and carries the fields.

A velocity V changes a volume by δ(dy) = div V dy and a gradient by δ(∇u) = −∇u ∇V. For load cases
c and d, with a density w_cd whose derivative in ∇u_c is the flux τ_d,

    δ ∫ w_cd = ∫ w_cd div V − τ_d : (∇u_c ∇V) − τ_c : (∇u_d ∇V).

In the subscripts below e is the element, q the quadrature point and a the node.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffbiot.fem.domain import Domain, Mapped, Target
from diffbiot.homogenize.stationary import CellProblem, Sample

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


def elastic_integrand(stiffness: Float[Array, "element 3 3 3 3"], sample: Sample) -> Integrand:
    """w_cd = σ_c : (E_d + ∇ω_d) − p_c div ω_d − p_d div ω_c, and τ = σ − p I."""
    gradient, (macroscopic_strain, pressure) = sample.gradient, sample.load
    strain = macroscopic_strain + gradient
    stress = jnp.einsum("eijkl,eqklc->eqijc", stiffness, strain)
    pressure_work = pressure[:, None] * _divergence(gradient)[:, :, None]
    density = contract(stress, strain) - _both_ways(pressure_work)
    return Integrand(density, gradient, stress - pressure * _IDENTITY)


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


def energy_integral(
    problem: CellProblem,
    integrand: Callable[[Any, Sample], Integrand],
    points: Array,
    parameters: Any,
    fields: Any,
) -> Integral:
    """∫ w_cd, and the formula above for V = each node's shape function along each axis k."""
    domain, padded = problem.domain, problem.pad(fields)

    def kernel(mapped: Mapped, indices: Any) -> list[Array]:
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

    def kernel(mapped: Mapped, _: None) -> list[Array]:
        return [mapped.weights.sum(axis=1), _weighted_gradients(domain, mapped).sum(axis=1)]

    value, slopes = domain.assemble(points, kernel, _targets(domain, points))
    return Integral(value[0], slopes)


def _targets(domain: Domain, points: Array) -> list[Target]:
    """One total, and one row for each point."""
    return [Target(jnp.zeros_like(domain.nodes[..., 0]), 1), Target(domain.nodes, len(points))]


def _weighted_gradients(domain: Domain, mapped: Mapped) -> Float[Array, "element point node 3"]:
    return mapped.gradients(domain.geometry) * mapped.weights[..., None, None]


def _divergence(gradient: Array) -> Float[Array, "element point case"]:
    return gradient[:, :, 0, 0] + gradient[:, :, 1, 1] + gradient[:, :, 2, 2]


def contract(first: Array, second: Array) -> Float[Array, "element point case case"]:
    return jnp.einsum("eqijc,eqijd->eqcd", first, second)


def _both_ways(pairs: Array) -> Array:
    return pairs + pairs.mT

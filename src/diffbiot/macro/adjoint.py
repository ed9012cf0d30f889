"""The derivatives of compliance and flux in each element's coefficients, derived by hand.

With the mobility k and the fluid's force f, the steady state solves, for all admissible v and q,

    a(u, v) − b(p, v) = g(v),        ∫ ∇q · k (∇p − f) = −(prescribed outflow)(q).

The compliance is Φ = g(u). The flux is Ψ = −∫ γ · k (∇p − f) plus a constant, where γ = ∇p̃ for a p̃
that is 1 on the outlet and 0 on other drains, with a correction where they touch (`drains.py`).
The adjoint state of Φ + ΛΨ is ṽ and q̃ = q_Φ + Λ q_Ψ, with c(p, q) = ∫ ∇q · k ∇p and

    a(v, ṽ) = −g(v),        c(q, q_Φ) = b(q, ṽ),        c(q, q_Ψ) = ∫ γ · k ∇q.

Differentiate the state's equations, test them with these, and the state's derivatives cancel:

    δΦ = ∫ e(ṽ) : δA : e(u) − p δB : e(ṽ) + ∇q_Φ · δk (∇p − f),
    δΨ = ∫ (∇q_Ψ − γ) · δk (∇p − f).

Prescribed displacements, pressures and fluxes act through u and p alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffbiot.errors import InputError
from diffbiot.fem.confined import Confined
from diffbiot.macro.medium import Coefficients, Medium, symmetric
from diffbiot.macro.model import Model, checked_solid
from diffbiot.macro.part import Part, guarded
from diffbiot.macro.state import Snapshot, State
from diffbiot.macro.steady import Steady
from diffbiot.solvers.sparse import take


class Gradient(NamedTuple):
    """The derivative of a number in each element's coefficients, as symmetric tensors."""

    stiffness: Float[Array, "element 3 3 3 3"]
    coupling: Float[Array, "element 3 3"]
    permeability: Float[Array, "element 3 3"]
    """In the cell's own permeability, before its size and the viscosity act."""


class Sensitivities(NamedTuple):
    compliance: Float[Array, ""]
    flux: Float[Array, ""]
    compliance_gradient: Gradient
    flux_gradient: Gradient
    state: State
    adjoint_displacement: Float[Array, "point 3"]
    adjoint_pressures: Float[Array, "point 2"]
    """q_Φ and q_Ψ."""

    def gradient(self, multiplier: ArrayLike) -> Gradient:
        """That of Φ + ΛΨ."""
        pairs = zip(self.compliance_gradient, self.flux_gradient, strict=True)
        return Gradient(*(ours + multiplier * theirs for ours, theirs in pairs))

    def adjoint(self, multiplier: ArrayLike) -> tuple[Array, Array]:
        """ṽ and q̃ of Φ + ΛΨ, at the part's points."""
        pressures = self.adjoint_pressures
        return self.adjoint_displacement, pressures[:, 0] + multiplier * pressures[:, 1]


def sensitivities(part: Part, biot: Coefficients, outlet: str) -> Sensitivities:
    """The compliance, the flux out of the patch `outlet`, and the derivatives of both."""
    names = tuple(part.patches)
    if outlet not in names:
        raise InputError(f"The part has no patch {outlet!r}. Its patches are: {', '.join(names)}.")
    part._check_drained()
    model, medium = part._model, part._medium(biot)
    found = _sensitivities(model, medium, *checked_solid(model, medium), names.index(outlet))
    snapshot, (of_compliance, of_flux), (v, q) = guarded(*found)
    state = snapshot.state(names)
    return Sensitivities(state.compliance, state.flux[outlet], of_compliance, of_flux, state, v, q)


@jax.jit
def _sensitivities(
    model: Model, medium: Medium, solid: Confined, checked: Array, outlet: Array
) -> tuple:
    steady, forms, weights = Steady(model, medium, solid, checked), model.forms, model.forms.weights
    p, fluxes, is_determined = steady.flow()
    loads = [model.unbalanced(medium, model.displacement, p), -model.load]
    both = steady.deform(jnp.dstack(loads))
    u, v = model.displacement + both[..., :1], both[..., 1:]

    lift, correction = model.drains.gauge(outlet, len(weights))
    correction = (correction / weights.sum(axis=1)[:, None])[:, None, None, :, None]
    corrected = model.conducted(medium, jnp.broadcast_to(correction, (*weights.shape, 1, 3, 1)))
    sources = [forms.swelling(medium.coupling, v), forms.tested(forms.fluid, corrected)]
    start = jnp.dstack([jnp.zeros_like(lift), -lift])
    # The second case is q_Ψ − p̃, which is small where the flow is easy.
    q = steady.seep(start, jnp.dstack(sources))

    strain, adjoint_strain = (forms.gradients(forms.solid, field)[..., 0] for field in (u, v))
    weighted = adjoint_strain * weights[..., None, None]
    slopes = forms.gradients(forms.fluid, q) - correction * jnp.array([0, 1])
    drive = model.drive(p)[:, :, 0, :, 0] * (model.fluidity * weights[..., None])
    in_permeability = jnp.einsum("eqic,eqj->ceij", slopes[:, :, 0], drive)
    of_compliance = Gradient(
        symmetric(jnp.einsum("eqij,eqkl->eijkl", weighted, strain)),
        symmetric(-jnp.einsum("eq,eqij->eij", forms.pressures(p)[..., 0], weighted)),
        symmetric(in_permeability[0]),
    )
    zeros = Gradient(*map(jnp.zeros_like, of_compliance))
    of_flux = zeros._replace(permeability=symmetric(in_permeability[1]))

    pressures = (model.skeleton.up @ (q - start))[:, 0]
    fields = [take(field, model.node_of_point) for field in (v[..., 0], pressures)]
    found = Snapshot.of(model, u, p, fluxes), (of_compliance, of_flux), fields
    return found, steady.outcome(is_determined, both, q)

"""The steady state: first the flow, which knows nothing of the solid, and then the solid."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from diffbiot.fem.confined import Confined
from diffbiot.macro.medium import Medium, Outcome, first_failure
from diffbiot.macro.model import Model, checked_solid
from diffbiot.macro.state import Snapshot
from diffbiot.solvers.implicit import solve
from diffbiot.solvers.krylov import conjugate_gradients
from diffbiot.solvers.sparse import Vectors

_RECOVERED = 1e-5


class Steady:
    """The two systems of one medium. It lives inside a compiled function."""

    def __init__(self, model: Model, medium: Medium, solid: Confined, checked: Array) -> None:
        self.model, self.medium, self.solid, self.checked = model, medium, solid, checked
        self.stopping = model.stopping_after(self.checked)
        self.is_free = model.is_wet(medium) & ~model.drains.is_open
        conductances = model.forms.conductances(model.fluidity * medium.permeability)
        self.fluid = model.fluid_system(conductances, self.is_free)

    def conduct(self, pressure: Vectors) -> Vectors:
        """c(p, ·)."""
        forms = self.model.forms
        gradients = forms.gradients(forms.fluid, pressure)
        return forms.tested(forms.fluid, self.model.conducted(self.medium, gradients))

    def seep(self, start: Vectors, sources: Vectors) -> Vectors:
        """The pressures with c(p, ·) = sources that differ from `start` at free vertices alone.

        The second pass resolves tight regions, whose share of the energy the first cannot see.
        """
        system, project = self.fluid, self.fluid.subspace.__matmul__

        def improve(pressure: Vectors, _: None) -> tuple[Vectors, None]:
            rest = sources - self.conduct(pressure)
            change = solve(conjugate_gradients, system, self.conduct, project, rest, self.stopping)
            return pressure + change, None

        return lax.scan(improve, start, length=2)[0]

    def deform(self, loads: Vectors) -> Vectors:
        """The displacements that the supports allow, with a(u, ·) = loads."""
        forms, project = self.model.forms, self.model.supports.__matmul__

        def product(displacement: Vectors) -> Vectors:
            stress = forms.effective_stress(self.medium.stiffness, displacement)
            return forms.tested(forms.solid, stress)

        return solve(conjugate_gradients, self.solid, product, project, loads, self.stopping)

    def flow(self) -> tuple[Vectors, Array, Bool[Array, ""]]:
        """The pressure, the flux through each patch, and whether the flow determines them.

        A second case starts from noise and has no sources. Whatever is left of it is a pressure
        that the solve cannot see, as in pores that reach no drain.
        """
        model, drains, is_free = self.model, self.model.drains, self.is_free[:, None, None]
        # Flow knows only differences, so they are kept apart from a high ambient pressure.
        ambient = drains.pressure.sum() / drains.is_open.sum()
        given = (drains.pressure - ambient) * drains.is_open[:, None, None]
        noise = np.random.default_rng(0).uniform(0.5, 1.5, given.shape) * is_free
        sources = model.inflow(model.velocity(self.medium, jnp.zeros_like(given)))
        both = self.seep(jnp.dstack([given, noise]), jnp.dstack([sources, jnp.zeros_like(given)]))
        excess, left = both[..., :1], lax.stop_gradient(both[..., 1])
        velocity = model.velocity(self.medium, excess)
        fluxes = drains.fluxes(model.inflow(velocity), model.forms.mean(velocity)[:, 0, :, 0])
        pressure = jnp.where(is_free, excess + ambient, drains.pressure)
        return pressure, fluxes + drains.prescribed, (jnp.abs(left) < _RECOVERED).all()

    def outcome(self, is_determined: Array, *fields: Array) -> Int[Array, ""]:
        is_finite = jnp.array([jnp.isfinite(field).all() for field in fields]).all()
        return first_failure(
            (self.checked != 0, self.checked),
            (~is_determined, Outcome.FLOW_UNDETERMINED),
            (~is_finite, Outcome.NOT_CONVERGED),
        )


def solve_steady(model: Model, medium: Medium) -> tuple[Snapshot, Array]:
    """The state, and an `Outcome`."""
    return _solve_steady(model, medium, *checked_solid(model, medium))


@jax.jit
def _solve_steady(model: Model, medium: Medium, solid: Confined, checked: Array) -> tuple:
    steady = Steady(model, medium, solid, checked)
    pressure, fluxes, is_determined = steady.flow()
    lift = model.displacement
    displacement = lift + steady.deform(model.unbalanced(medium, lift, pressure))
    snapshot = Snapshot.of(model, displacement, pressure, fluxes)
    return snapshot, steady.outcome(is_determined, displacement)

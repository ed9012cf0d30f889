"""A part on the device: all that its compiled solves need, as one pytree."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffbiot.fem.confined import Confined, Inversion, Subspace
from diffbiot.fem.domain import Domain, Mapped
from diffbiot.fem.elliptic import interpolation
from diffbiot.fem.space import Layout
from diffbiot.homogenize.elasticity import element_matrices
from diffbiot.macro.drains import Drains
from diffbiot.macro.forms import Forms, Gradients
from diffbiot.macro.medium import Medium
from diffbiot.macro.mesh import PartMesh
from diffbiot.solvers.krylov import Stopping
from diffbiot.solvers.multigrid import Correction
from diffbiot.solvers.sparse import BlockMatrix, Vectors, add_at, take


class Skeleton(eqx.Module):
    """Assembles the drained stiffness, and factorizes it or else that of linear elements."""

    domain: Domain
    points: Float[Array, "point 3"]
    numbers: Int[Array, "batch element"]
    layout: Layout
    inversion: Inversion
    node_of_vertex: Int[Array, " vertex"]
    up: BlockMatrix
    """From vertices to nodes."""
    down: BlockMatrix | None
    """None where the quadratic elements are factorized."""

    def __init__(self, mesh: PartMesh, domain: Domain) -> None:
        self.domain, self.numbers = domain, domain.batched(np.arange(len(mesh.elements)))
        self.points = jax.device_put(mesh.points - mesh.points.mean(axis=0))
        self.node_of_vertex = jax.device_put(mesh.node_of_vertex)
        self.layout = Layout(domain, mesh.nodes, mesh.nodes)
        exact = Inversion.exact(self.layout, mesh.nodes, mesh.node_points)
        self.inversion = exact or Inversion.of(domain, mesh.vertices, mesh.vertex_points, 3)
        up = interpolation(mesh.vertices, mesh.nodes)
        self.up = BlockMatrix.from_scipy(up, (1, 1))
        self.down = None if exact else BlockMatrix.from_scipy(up.T, (1, 1))

    def system(self, stiffness: Array, supports: Subspace) -> Confined:
        layouts = [self.layout] if self.down is None else [self.layout, self.inversion.layout]

        def kernel(mapped: Mapped, numbers: Array) -> list[Array]:
            elements = [self.domain.geometry.of_order(order) for order in (2, 1)[: len(layouts)]]
            return [element_matrices(mapped, one, take(stiffness, numbers)) for one in elements]

        targets = [layout.target for layout in layouts]
        blocks = self.domain.assemble(self.points, kernel, targets, self.numbers)
        if self.down is None:
            inverse = self.inversion.solver(blocks[0], supports.free)
        else:
            linear = self.inversion.solver(blocks[1], take(supports.free, self.node_of_vertex))
            inverse = Correction(self.down, linear, self.up)
        return Confined.of(self.layout, blocks[0], supports, inverse)


class Model(eqx.Module):
    forms: Forms
    skeleton: Skeleton
    seepage: Inversion
    supports: Subspace
    displacement: Vectors
    """A field with the prescribed values."""
    load: Vectors
    """The nodal forces on the surface and in the volume."""
    drains: Drains
    fluid_force: Float[Array, "element 3"]
    fluidity: Float[Array, ""]
    """What turns a permeability into a mobility."""
    pieces: Int[Array, " vertex"]
    """The connected piece of each vertex."""
    node_of_point: Int[Array, " point"]
    stopping: Stopping

    def stopping_after(self, outcome: Array) -> Stopping:
        """No iteration is spent on coefficients that are refused."""
        limit = jnp.where(outcome == 0, self.stopping.max_iterations, 0)
        return Stopping(self.stopping.tolerance, limit)

    def is_wet(self, medium: Medium) -> Bool[Array, " vertex"]:
        """Elsewhere there are no pores, and the pressure is zero."""
        fluid = self.forms.fluid
        pores = jnp.broadcast_to(medium.has_pores[:, None], fluid.nodes.shape)
        return (fluid.gathered(pores.astype(float)) > 0) | (self.drains.outflow[:, 0, 0] != 0)

    def fluid_system(self, matrices: Array, is_free: Bool[Array, " vertex"]) -> Confined:
        """The system of these element matrices for the pressure."""
        layout, matrices = self.seepage.layout, lax.stop_gradient(matrices)
        places = layout.places.reshape(-1, *matrices.shape[1:])[: len(matrices)]
        blocks = add_at(jnp.zeros(layout.target.count), places, matrices)[:, None, None]
        free = is_free.astype(float)[:, None, None]
        inverse = self.seepage.solver(blocks, free)
        return Confined.of(layout, blocks, Subspace(free, free[..., :0]), inverse)

    def conducted(self, medium: Medium, gradients: Gradients) -> Gradients:
        return jnp.einsum("eij,eqkjc->eqkic", self.fluidity * medium.permeability, gradients)

    def drive(self, pressure: Vectors) -> Gradients:
        """∇p − f, against which the fluid flows."""
        force = self.fluid_force[:, None, None, :, None]
        return self.forms.gradients(self.forms.fluid, pressure) - force

    def velocity(self, medium: Medium, pressure: Vectors) -> Gradients:
        return -self.conducted(medium, self.drive(pressure))

    def inflow(self, velocity: Gradients) -> Vectors:
        """What Darcy's velocity and the prescribed fluxes bring to each vertex."""
        return self.forms.tested(self.forms.fluid, velocity) - self.drains.outflow

    def stress(self, medium: Medium, displacement: Vectors, pressure: Vectors) -> Gradients:
        effective = self.forms.effective_stress(medium.stiffness, displacement)
        return effective - self.forms.pore_stress(medium.coupling, pressure)

    def unbalanced(self, medium: Medium, displacement: Vectors, pressure: Vectors) -> Vectors:
        """The nodal forces that the stress leaves over."""
        stress = self.stress(medium, displacement, pressure)
        return self.load - self.forms.tested(self.forms.solid, stress)


def checked_solid(model: Model, medium: Medium) -> tuple[Confined, Array]:
    """The solid's system, and the `Outcome` of checking the coefficients.

    It is compiled apart, once for the steady state, the transient and all their derivatives.
    """
    return _checked_solid(model.skeleton, model.supports, lax.stop_gradient(medium))


@jax.jit
def _checked_solid(skeleton: Skeleton, supports: Subspace, medium: Medium) -> tuple:
    return skeleton.system(medium.stiffness, supports), medium.outcome()

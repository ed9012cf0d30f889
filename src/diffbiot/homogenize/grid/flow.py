"""Stokes flow through the pores of an image, on the staggered grid.

With the friction A, the gradient G and a unit force f, each case solves A ψ + G π = f and
Gᵀψ = 0. Its energy x·Sx − 2 f·ψ, where S is that whole matrix and x = (ψ, π), is stationary and
equals −|Y| K. So the error of K is r·S⁻¹r, the square of the solver's.

That is at most r·M⁻¹r over the least eigenvalue of M⁻¹S in size, whose inverse is called the
reach. MINRES estimates it on the way, and a warm start inherits it from the solve before.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy import ndimage

from diffbiot.errors import warn
from diffbiot.geometry.voxels import Voxels
from diffbiot.homogenize.grid.friction import Friction
from diffbiot.homogenize.grid.network import Cycle, Laplacian
from diffbiot.homogenize.grid.problem import Controls, Grey, GridProblem, Outcome
from diffbiot.homogenize.grid.progress import tick
from diffbiot.homogenize.grid.staggered import OnFaces, Pores, Staggered, open_pores
from diffbiot.homogenize.status import FAILURES, Status
from diffbiot.solvers.implicit import solved, stationary
from diffbiot.solvers.krylov import Report, descend, dot, minimize_residual
from diffbiot.solvers.sparse import add_at, take

Fields = tuple[Float[Array, "*case face 1"], Float[Array, "*case voxel 1"]]
"""Velocity and pressure. The last axis is the Krylov methods' for cases solved together."""

_MARGIN = 3.0  # for the eigenvalues that MINRES has not met yet
_LEAST_REACH = 5.0  # stands in for the estimate in the first steps
_MASS_WEIGHT, _DARCY_WEIGHT = 2.0, 4.0  # the fewest iterations on sandstone and on tighter rock
_MOBILITY_CYCLES = 3  # towards Darcy's w, which need only be rough
_NARROWEST = 3  # voxels across a throat that is resolved
# Drags, in 1/step². A half-solid voxel stops the flow about as a wall through its middle does.
# The aggregates of a grey image know no walls, so a tighter solid would slow the solver.
_HALF_DRAG, _SOLID_DRAG = 8.0, 1e3


class State(NamedTuple):
    fields: Fields
    reach: Float[Array, " case"]


def grid_flow(image: Voxels, is_grey: bool, devices: tuple | None) -> "GridFlow | None":
    """None if no pore is open, so that the permeability is zero."""
    pores = open_pores(image.is_fluid | is_grey, image.mirror, image.voxel_size)
    if pores is None:
        return None
    friction = Friction(pores)
    if is_grey:
        return GridFlow(Staggered(pores), friction, min(image.voxel_size), devices)
    _warn_of_throats(pores)
    grid = Staggered(pores, friction.rough_mobility(pores.spacing))
    return GridFlow(grid, friction, min(image.voxel_size), devices)


def _warn_of_throats(pores: Pores) -> None:
    """The flow is set by the narrowest throat of the widest path, so try to push a cube through."""
    modes = ["reflect" if mirrored else "wrap" for mirrored in pores.mirror]
    centres = ndimage.minimum_filter(pores.parts > 0, _NARROWEST, mode=modes)  # pyright: ignore
    wide = open_pores(centres, pores.mirror, pores.spacing)
    lost = np.diag(pores.opening - (wide.opening if wide else 0)) > 1e-9
    if lost.any():
        axes = ", ".join(np.array(list("xyz"))[lost])
        warn(
            f"All flow along {axes} passes throats that are narrower than {_NARROWEST} voxels. "
            "The image does not resolve them, so the permeability may be off by 20 % or more. "
            "Use an image with smaller voxels."
        )


class Stokes(eqx.Module):
    """One load case's matrix S."""

    grid: Staggered
    friction: Laplacian
    volumes: OnFaces

    def multiply(self, fields: Fields) -> Fields:
        velocity, pressure, is_open = fields[0][:, 0], fields[1][:, 0], self.volumes > 0
        force = self.friction @ velocity + jnp.where(is_open, self.grid.gradient(pressure), 0)
        return force[:, None], self.grid.inflow(jnp.where(is_open, velocity, 0))[:, None]


class _Preconditioned(eqx.Module):
    """Multigrid on the velocity, and the identity plus a Darcy cycle on the pressure.

    The identity serves pressures that vary within a pore. Under those that vary from pore to pore
    the velocity is about −w ∇π, where A w = 1, so the Schur complement is Darcy's operator.
    """

    stokes: Stokes
    viscous: Cycle
    darcy: Cycle

    def multiply(self, fields: Fields) -> Fields:
        return self.stokes.multiply(fields)

    def precondition(self, fields: Fields) -> Fields:
        force, inflow = fields
        pressure = _MASS_WEIGHT * inflow + _DARCY_WEIGHT * self.darcy.precondition(inflow)
        return self.viscous.precondition(force), pressure


class GridFlow(GridProblem):
    """The load cases are solved one at a time, so that they need the memory of one."""

    grid: Staggered
    friction: Friction
    unit: float = eqx.field(static=True)
    """The grid's unit of length."""
    devices: tuple | None = eqx.field(static=True)

    def zeros(self) -> State:
        counts = sum(self.grid.counts), len(self.grid.voxels)
        return State((jnp.zeros((3, counts[0], 1)), jnp.zeros((3, counts[1], 1))), jnp.zeros(3))

    def solve(self, problem: Any, grey: Grey | None, state: Any, controls: Controls) -> Outcome:
        drag = None if grey is None else self._drag(grey)
        fixed, start = lax.stop_gradient((drag, state))
        state, report, error = _solve(self, fixed, controls, None, start)

        found = state.fields, report, Partial(_for_loads, self, fixed, controls)
        failure = FAILURES[Status.DERIVATIVE_NOT_CONVERGED] if controls.raises else None
        fields = solved(Partial(_residuals, self, drag), found, failure=failure)
        energy = stationary(Partial(_energy, self, drag), fields)
        mean = energy * self.grid.coupled() * (self.unit**2 / prod(self.grid.shape))
        return Outcome(self.grid.opening @ mean @ self.grid.opening, state, *report, error)

    def fields(self, problem: Any, grey: Grey | None, state: Any, load: Array) -> dict[str, Array]:
        """Under a pressure gradient, with unit viscosity. Both are zero outside the open pores.

        The pressure is the part that repeats. As on a mesh, it leaves out what only balances the
        gradient across a pore that is closed in that direction.
        """
        grid, (velocities, pressures) = self.grid, state.fields
        # A mirror fixes the pressure of the load across it. The others have a mean of zero.
        parts = take(grid.parts, grid.faces.max(axis=0))
        sums = add_at(jnp.zeros((len(grid.openings), 3)), parts, pressures[..., 0].T)
        sizes = add_at(jnp.zeros(len(grid.openings)), parts, jnp.ones(len(parts)))
        means = take(sums @ jnp.where(np.array(grid.mirror), 0, load) / sizes, parts)
        return {
            "velocity": self.unit**2 * grid.as_vectors(-load @ velocities[..., 0]),
            "pressure": self.unit * grid.as_image(means - load @ pressures[..., 0]),
        }

    def _drag(self, grey: Grey) -> OnFaces:
        """Brinkman's drag, which for a penalty of 3 rises much as in Kozeny and Carman's law.

        A face between solid voxels also holds back its neighbours. That puts the wall half a step
        from them, as in an image without densities, and not a whole one.
        """
        solid, fluid = grey.density**grey.penalty, (1 - grey.density) ** grey.penalty
        own = self.grid.on_faces(solid / (1 / _SOLID_DRAG + fluid / _HALF_DRAG))
        both = 2 * self.grid.on_faces(solid) ** 2 - self.grid.on_faces(solid**2)  # their product
        return own + self.friction.beside(self.grid, both)

    def spread(self, tree: Any) -> Any:
        """Shard the faces and the voxels over the devices. The coarse levels are on each."""
        if self.devices is None:
            return tree
        mesh = Mesh(np.array(self.devices), ("node",))
        counts = sum(self.grid.counts), len(self.grid.voxels)

        def sharded(array: Array) -> Array:
            axes = [axis for axis, count in enumerate(array.shape) if count in counts]
            spec = PartitionSpec(*[None] * axes[-1], "node") if axes else PartitionSpec()
            return lax.with_sharding_constraint(array, NamedSharding(mesh, spec))

        return jax.tree.map(sharded, tree)

    def load(self, case: Array) -> Fields:
        forces = self.grid.volumes(case) * self.grid.forces(case)
        return forces[:, None], jnp.zeros((len(self.grid.voxels), 1))

    def stokes(self, drag: OnFaces | None, case: Array) -> Stokes:
        friction = self.friction.matrix(self.grid, drag, case)
        return Stokes(self.grid, friction, self.grid.volumes(case))

    def system(self, drag: OnFaces | None, case: Array) -> _Preconditioned:
        stokes = self.stokes(drag, case)
        viscous = self.friction.network.cycle(stokes.friction)
        ones, steps = stokes.volumes[:, None], jnp.asarray(_MOBILITY_CYCLES)
        w, _ = descend(viscous, 0 * ones, ones, lambda now, _: now.residual > 0, steps)
        mobility = jnp.maximum(w, viscous.divide_by_diagonal(ones))[:, 0]
        return _Preconditioned(stokes, viscous, self.grid.darcy(mobility, case))


def _residual(flow: GridFlow, drag: OnFaces | None, case: Array, fields: Fields) -> Fields:
    return jax.tree.map(jnp.subtract, flow.stokes(drag, case).multiply(fields), flow.load(case))


def _residuals(flow: GridFlow, drag: OnFaces | None, fields: Fields) -> Fields:
    forces, inflows = lax.map(lambda each: _residual(flow, drag, *each), (jnp.arange(3), fields))
    # JAX transposes a linear solve only if every part of its load depends on the drag.
    return forces, inflows + 0 * forces[:, :1]


def _energy(flow: GridFlow, drag: OnFaces | None, fields: Fields) -> Float[Array, "3 3"]:
    """W_cd = x_d·(S x_c − f_c) − f_d·x_c, where the two cases have the same symmetry."""

    def row(each: tuple[Array, Fields]) -> Array:
        # Once W is made symmetric, f_c·x_d serves for f_d·x_c.
        force, inflow = _residual(flow, drag, *each)
        force -= flow.load(each[0])[0]
        return jnp.tensordot(fields[0], force) + jnp.tensordot(fields[1], inflow)

    rows = lax.map(row, (jnp.arange(3), fields))
    return (rows + rows.T) / 2


def _solve(
    flow: GridFlow,
    drag: OnFaces | None,
    controls: Controls,
    loads: Fields | None,
    state: State | None,
) -> tuple[State, Report, Array]:
    """For the unit forces, unless other `loads` are given."""
    shared = None if any(flow.grid.mirror) else flow.system(drag, jnp.asarray(0))

    def one(case: Array, load: Fields | None, start: State | None) -> tuple[State, Array, Array]:
        shown = Partial(tick, "flow", case) if controls.shown and load is None else None
        system = flow.system(drag, case) if shared is None else shared
        load = flow.load(case) if load is None else load
        return _iterate(flow.spread(system), flow.spread(load), flow.spread(start), controls, shown)

    found, counts, errors = lax.map(lambda each: one(*each), (jnp.arange(3), loads, state))
    return found, Report(errors.max() <= controls.stopping.tolerance, counts.max()), errors.max()


def _for_loads(
    flow: GridFlow, drag: OnFaces | None, controls: Controls, loads: Fields
) -> tuple[Fields, Report]:
    """The solves of a second derivative."""
    state, report, _ = _solve(flow, drag, controls, loads, None)
    return state.fields, report


def _iterate(
    system: Any,
    load: Fields,
    start: State | None,
    controls: Controls,
    shown: Callable[[Array, Array], None] | None,
) -> tuple[State, Array, Array]:
    """One case's state, iterations and estimated relative error."""
    fields, inherited = jax.tree.map(jnp.zeros_like, load), _LEAST_REACH
    if start is not None:
        fields, inherited = start.fields, jnp.maximum(start.reach, inherited)

    def error(size: Array, fields: Fields, reach: Array) -> Array:
        excess = _MARGIN * jnp.maximum(reach, inherited) * size
        return jnp.where(excess == 0, 0, excess / jnp.abs(dot(load, fields)))

    def is_open(size: Array, fields: Fields, reach: Array, count: Array) -> Array:
        estimate = error(size, fields, reach)
        if shown:
            shown(count, estimate[0])
        return estimate > controls.stopping.tolerance

    limit = controls.stopping.max_iterations
    fields, size, count, reach = minimize_residual(system, load, fields, is_open, limit)
    return State(fields, jnp.maximum(reach[0], inherited)), count, error(size, fields, reach)[0]

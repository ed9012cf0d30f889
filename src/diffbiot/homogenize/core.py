"""The compiled evaluation. Failure is data here, so it holds no host callback."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffbiot.geometry.cell import Cell
from diffbiot.geometry.distortion import MeshChecks
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.elasticity import Elasticity, Stiffnesses
from diffbiot.homogenize.flow import Flow
from diffbiot.homogenize.materials import Material
from diffbiot.homogenize.stationary import CellProblem, Settings, equilibrium, stationary_energy
from diffbiot.homogenize.status import Status
from diffbiot.homogenize.voigt import from_voigt
from diffbiot.solvers.krylov import Stopping


class Problems(eqx.Module):
    """All that a topology fixes."""

    checks: MeshChecks
    elasticity: Elasticity
    flow: Flow | None
    """None if no pore percolates, or if the pores are not meshed."""
    has_pores: bool = eqx.field(static=True)
    has_voids: bool = eqx.field(static=True)

    def zeros(self) -> tuple:
        return self.elasticity.zeros(), self.flow and self.flow.zeros()


class Inputs(NamedTuple):
    """All that has a derivative."""

    cell: Cell
    materials: tuple[Material, ...]
    compressibility: Float[Array, ""]

    @property
    def stiffnesses(self) -> Stiffnesses:
        matrices = jnp.stack([material.stiffness for material in self.materials])
        return jax.vmap(from_voigt)((matrices + matrices.mT) / 2)


class Solution(eqx.Module):
    """What `Homogenizer.solve` returns."""

    biot: Biot
    """NaN throughout, and in its derivatives, unless `ok`."""
    status: Int[Array, ""]
    """A `Status`."""
    iterations: Int[Array, "2"]
    """Of the elastic and the Stokes solver."""
    state: Any
    """An opaque pytree to start the next solve from. After a failure, the one that was given."""

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `biot` can be used."""
        return self.status == Status.OK


def _first_failure(passed: dict[Status, Any]) -> Int[Array, ""]:
    status = jnp.int32(Status.OK)
    for failure, ok in reversed(passed.items()):
        status = jnp.where(ok, status, jnp.int32(failure))
    return status


def _check(problems: Problems, inputs: Inputs) -> dict[Status, Array]:
    cell, materials, compressibility = lax.stop_gradient(inputs)
    factors = jnp.linalg.cholesky(jnp.stack([material.stiffness for material in materials]))
    size = jnp.abs(cell.lattice).max()
    return {
        Status.NOT_FINITE: jnp.isfinite(cell.points).all() & jnp.isfinite(size),
        Status.NOT_PERIODIC: problems.checks.is_periodic(cell.points, cell.lattice, size),
        Status.INVERTED: problems.checks.is_upright(cell),
        Status.BAD_MATERIAL: jnp.isfinite(factors.sum() + compressibility) & (compressibility >= 0),
    }


def _solve(
    method: Any, problems: Problems, inputs: Inputs, state: tuple, stopping: Stopping, raises: bool
) -> tuple[Int[Array, ""], Any, Any]:
    """Check the inputs, and apply `method` to each problem; it does not iterate on bad input."""
    passed, cell = _check(problems, inputs), inputs.cell
    limit = jnp.where(_first_failure(passed) == Status.OK, stopping.max_iterations, 0)
    stopping = Stopping(stopping.tolerance, limit)

    def run(problem: CellProblem, parameters: Array, guess: Any, failure: Status) -> Any:
        fixed, settings = lax.stop_gradient((problem, Settings(guess, stopping, raises)))
        result = method(fixed, cell.points, parameters, settings)
        passed[failure] = result[-1].converged
        return result

    solid = run(problems.elasticity, inputs.stiffnesses, state[0], Status.ELASTICITY_NOT_CONVERGED)
    flow = problems.flow and run(
        problems.flow, problems.flow.forces(cell.lattice), state[1], Status.FLOW_NOT_CONVERGED
    )
    return _first_failure(passed), solid, flow


@eqx.filter_jit
def solve_fields(
    problems: Problems, inputs: Inputs, state: tuple, stopping: Stopping
) -> tuple[tuple, Int[Array, ""]]:
    """The elastic and the Stokes fields (or None), unguarded but differentiable, and the status."""
    status, solid, flow = _solve(equilibrium, problems, inputs, state, stopping, True)
    return (solid[0], flow and flow[0]), status


@eqx.filter_jit
def evaluate(
    problems: Problems, inputs: Inputs, state: tuple, stopping: Stopping, raises: bool
) -> tuple[Biot, Int[Array, ""], Int[Array, "2"], tuple]:
    """The unguarded coefficients, and the other fields of a `Solution`."""
    # Under a user's jit these arrays are constants, which XLA would take long to fold.
    problems = lax.optimization_barrier(problems)
    status, solid, flow = _solve(stationary_energy, problems, inputs, state, stopping, raises)

    cell, mean = inputs.cell, solid.energy / inputs.cell.volume
    if problems.has_pores:
        volume = problems.elasticity.domain.volume(cell.points)
        porosity = 1 - volume / cell.volume
        coupling = from_voigt(mean[6, :6]) + porosity * np.eye(3)
        storage = porosity * inputs.compressibility - mean[6, 6]
    else:
        porosity, coupling, storage = jnp.zeros(()), jnp.zeros((3, 3)), jnp.zeros(())
    permeability = -flow.energy / cell.volume if flow else jnp.zeros((3, 3))
    biot = Biot(
        from_voigt(mean[:6, :6]),
        coupling,
        storage,
        None if problems.has_voids else permeability,
        porosity,
    )

    fields = (solid.fields, flow and flow.fields)
    state = jax.tree.map(lambda new, old: jnp.where(status == Status.OK, new, old), fields, state)
    iterations = jnp.stack([solid.report.iterations, flow.report.iterations if flow else 0])
    return biot, status, iterations, lax.stop_gradient(state)

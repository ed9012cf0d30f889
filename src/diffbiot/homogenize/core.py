"""The compiled evaluation. Failure is data here, so it holds no host callback."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffbiot.fem.domain import Domain
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.mirrors import Mirror, energy_weights
from diffbiot.geometry.validation import MeshChecks
from diffbiot.homogenize.biot import Biot, from_named
from diffbiot.homogenize.problem import CellProblem, case_count
from diffbiot.homogenize.stationary import (
    Discretization,
    Settings,
    equilibrium,
    stationary_energy,
    stationary_fields,
)
from diffbiot.homogenize.status import Status
from diffbiot.solvers.guard import first_failure
from diffbiot.solvers.krylov import Stopping, Vector

CellState = dict[str, Vector]
"""The solution of each cell problem, by its name."""


class Setup(eqx.Module):
    """All that a mesh fixes."""

    checks: MeshChecks
    solid: Domain | None
    """For the porosity. None if there are no pores."""
    discretizations: dict[str, Discretization]
    """By the problem's name. One that has nothing to solve on this mesh is left out."""
    skipped: tuple[str, ...] = eqx.field(static=True, default=())
    """The problems whose coefficients are not wanted."""
    mirrors: tuple[Mirror, ...] = eqx.field(static=True, default=())
    """If there are any, all of the above cover only the sector between them. That serves the
    shapes which keep those mirrors, and derivatives along motions which do."""

    def zeros(self) -> CellState:
        return {name: each.zeros() for name, each in self.discretizations.items()}

    def porosity(self, cell: Cell) -> Float[Array, ""]:
        if self.solid is None:
            return jnp.zeros(())
        return 1 - 2 ** len(self.mirrors) * self.solid.volume(cell.points) / cell.volume


class Inputs(NamedTuple):
    """All that has a derivative."""

    cell: Cell
    problems: tuple[CellProblem, ...]


class Solution(eqx.Module):
    """What `Homogenizer.solve` returns."""

    biot: Biot
    """NaN throughout, and in its derivatives, unless `ok`."""
    status: Int[Array, ""]
    """A `Status`."""
    iterations: Int[Array, " problem"]
    """Of the elastic solver, the Stokes solver, and that of each added problem."""
    state: Any
    """An opaque pytree to start the next solve from. After a failure, the one that was given."""

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `biot` can be used."""
        return self.status == Status.OK


def _check_cell(setup: Setup, cell: Cell) -> list[tuple[Status, Any]]:
    size = jnp.abs(cell.lattice).max()
    return [
        (Status.NOT_FINITE, jnp.isfinite(cell.points).all() & jnp.isfinite(size)),
        (Status.NOT_PERIODIC, setup.checks.is_periodic(cell.points, cell.lattice, size)),
        (Status.INVERTED, setup.checks.is_upright(cell)),
    ]


def _solve(
    method: Callable[..., Any],
    setup: Setup,
    inputs: Inputs,
    state: CellState,
    stopping: Stopping,
    raises: bool,
) -> tuple[Int[Array, ""], dict[str, Any]]:
    """Check the inputs, and apply `method` to each problem. It does not iterate on bad input."""
    cell, setup = inputs.cell, lax.stop_gradient(setup)
    checks, work = _check_cell(setup, lax.stop_gradient(cell)), []
    for problem in inputs.problems:
        if discretization := setup.discretizations.get(problem.name):
            parameters = discretization.parameters(problem, cell)
            is_valid = discretization.accepts(lax.stop_gradient(parameters)) & problem._is_valid()
            checks.append((Status.BAD_MATERIAL, is_valid))
            work.append((problem, discretization, parameters))
    limit = jnp.where(first_failure(*checks) == Status.OK, stopping.max_iterations, 0)

    results = {}
    for problem, discretization, parameters in work:
        settings = Settings(state[problem.name], Stopping(stopping.tolerance, limit), raises)
        result = method(discretization, cell.points, parameters, lax.stop_gradient(settings))
        checks.append((problem._failure, result[-1].converged))
        results[problem.name] = result
    return first_failure(*checks), results


@eqx.filter_jit
def solve_fields(
    setup: Setup, inputs: Inputs, state: CellState, stopping: Stopping
) -> tuple[CellState, Int[Array, ""]]:
    """The fields, unguarded but differentiable, and the status."""
    status, results = _solve(equilibrium, setup, inputs, state, stopping, True)
    return {name: fields for name, (fields, _) in results.items()}, status


def named_coefficients(
    setup: Setup,
    problems: tuple[CellProblem, ...],
    energies: dict[str, Float[Array, "case case"]],
    porosity: Float[Array, ""],
) -> dict[str, Any]:
    """From the mean energy of each problem that was solved. A skipped problem's are None."""
    named = {"porosity": porosity}
    for problem in problems:
        energy = energies.get(problem.name, jnp.zeros((case_count(problem),) * 2))
        if setup.mirrors:
            energy *= energy_weights(setup.mirrors, problem._is_odd)
        own = problem.coefficients(energy, porosity)
        named |= dict.fromkeys(own) if problem.name in setup.skipped else own
    return named


@eqx.filter_jit
def evaluate(
    setup: Setup, inputs: Inputs, state: CellState, stopping: Stopping, raises: bool
) -> Solution:
    """A solution whose coefficients are not yet guarded by its status."""
    return _evaluate(stationary_energy, setup, inputs, state, stopping, raises)[0]


@eqx.filter_jit
def evaluate_with_fields(
    setup: Setup, inputs: Inputs, state: CellState, stopping: Stopping, raises: bool
) -> tuple[Solution, CellState]:
    """The same, and the fields, which are differentiable and just as unguarded."""
    return _evaluate(stationary_fields, setup, inputs, state, stopping, raises)


def _evaluate(
    method: Callable[..., Any],
    setup: Setup,
    inputs: Inputs,
    state: CellState,
    stopping: Stopping,
    raises: bool,
) -> tuple[Solution, CellState]:
    # Under a user's jit these arrays are constants, which XLA would take long to fold.
    setup, cell = lax.optimization_barrier(setup), inputs.cell
    status, results = _solve(method, setup, inputs, state, stopping, raises)
    energies = {name: result.energy / cell.volume for name, result in results.items()}
    biot = from_named(named_coefficients(setup, inputs.problems, energies, setup.porosity(cell)))
    # An added problem's own algebra can fail, as by inverting a singular tensor.
    is_finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(biot.extra)]).all()
    status = jnp.where((status == Status.OK) & ~is_finite, jnp.int32(Status.UNDEFINED), status)

    fields = {name: result.fields for name, result in results.items()}
    state = jax.tree.map(lambda new, old: jnp.where(status == Status.OK, new, old), fields, state)
    counts = {name: result.report.iterations for name, result in results.items()}
    iterations = jnp.stack([counts.get(problem.name, 0) for problem in inputs.problems])
    return Solution(biot, status, iterations, lax.stop_gradient(state)), fields

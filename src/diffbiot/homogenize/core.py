"""The evaluation of a cell. Failure is data here, so it holds no host callback.

Each stage of each cell problem is compiled by itself. Values, derivatives and any choice of
problems then share that code, and the problems are compiled and solved side by side.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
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
    Stationary,
    equilibrium,
    stationary_energy,
    stationary_fields,
)
from diffbiot.homogenize.status import Status
from diffbiot.solvers.compiling import constant, fast_jit, side_by_side
from diffbiot.solvers.guard import first_failure
from diffbiot.solvers.krylov import Report, Stopping, Vector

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


class Posed(NamedTuple):
    """One cell problem on one shape: the arguments of `equilibrium`."""

    discretization: Discretization
    points: Array
    parameters: Any
    settings: Settings


def pose(
    setup: Setup, inputs: Inputs, state: CellState, stopping: Stopping, raises: bool
) -> tuple[Int[Array, ""], dict[str, Posed]]:
    """The status of the inputs, and each problem to solve. On bad input none may iterate."""
    cell, solved = inputs.cell, setup.discretizations
    problems = [problem for problem in inputs.problems if problem.name in solved]
    status, *found = side_by_side(
        [
            Partial(_cell_status, setup.checks, lax.stop_gradient(cell)),
            *(Partial(_parameters, solved[problem.name], problem, cell) for problem in problems),
        ]
    )
    posed, stopping = {}, lax.stop_gradient(stopping)
    for _, is_valid in found:
        status, stopping = _with_material(status, is_valid, stopping)
    for problem, (parameters, _) in zip(problems, found, strict=True):
        settings = Settings(lax.stop_gradient(state[problem.name]), stopping, raises)
        posed[problem.name] = Posed(solved[problem.name], cell.points, parameters, settings)
    return status, posed


@partial(fast_jit, in_batches=True)
def _cell_status(checks: MeshChecks, cell: Cell) -> Int[Array, ""]:
    checks, size = constant(checks), jnp.abs(cell.lattice).max()
    return first_failure(
        (Status.NOT_FINITE, jnp.isfinite(cell.points).all() & jnp.isfinite(size)),
        (Status.NOT_PERIODIC, checks.is_periodic(cell.points, cell.lattice, size)),
        (Status.INVERTED, checks.is_upright(cell)),
    )


@fast_jit
def _parameters(
    discretization: Discretization, problem: CellProblem, cell: Cell
) -> tuple[Any, Bool[Array, ""]]:
    parameters = lax.stop_gradient(discretization).parameters(problem, cell)
    return parameters, discretization.accepts(lax.stop_gradient(parameters)) & problem._is_valid()


@fast_jit
def _with_material(status: Array, is_valid: Array, stopping: Stopping) -> tuple[Array, Stopping]:
    status = _unless_failed(status, (Status.BAD_MATERIAL, is_valid))
    limit = jnp.where(status == Status.OK, stopping.max_iterations, 0)
    return status, stopping._replace(max_iterations=limit)


def _unless_failed(status: Array, *checks: tuple[Status, Any]) -> Int[Array, ""]:
    return jnp.where(status == Status.OK, first_failure(*checks), status)


def _convergence(inputs: Inputs, reports: dict[str, Report]) -> list[tuple[Status, Any]]:
    return [(p._failure, reports[p.name].converged) for p in inputs.problems if p.name in reports]


def solve_fields(
    setup: Setup, inputs: Inputs, state: CellState, stopping: Stopping
) -> tuple[CellState, Int[Array, ""]]:
    """The fields, unguarded but differentiable, and the status."""
    status, posed = pose(setup, inputs, state, stopping, True)
    results = side_by_side([Partial(equilibrium, *each) for each in posed.values()])
    fields = {name: fields for name, (fields, _) in zip(posed, results, strict=True)}
    reports = {name: report for name, (_, report) in zip(posed, results, strict=True)}
    return fields, _unless_failed(status, *_convergence(inputs, reports))


@partial(fast_jit, in_batches=True)
def porosity_of(solid: Domain | None, mirrors: int, cell: Cell) -> Float[Array, ""]:
    """The arguments are those of a `Setup`, and how many mirrors it has."""
    if solid is None:
        return jnp.zeros(())
    return 1 - 2**mirrors * constant(solid).volume(cell.points) / cell.volume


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


def evaluate(
    setup: Setup, inputs: Inputs, state: CellState, stopping: Stopping, raises: bool
) -> Solution:
    """A solution whose coefficients are not yet guarded by its status."""
    return _evaluate(stationary_energy, setup, inputs, state, stopping, raises)[0]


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
    status, posed = pose(setup, inputs, state, stopping, raises)
    *found, porosity = side_by_side(
        [
            *(Partial(method, *each) for each in posed.values()),
            Partial(porosity_of, setup.solid, len(setup.mirrors), inputs.cell),
        ]
    )
    results = dict(zip(posed, found, strict=True))
    fields = {name: result.fields for name, result in results.items()}
    return conclude(setup, inputs, state, status, results, porosity), fields


@fast_jit
def conclude(
    setup: Setup,
    inputs: Inputs,
    state: CellState,
    status: Int[Array, ""],
    results: dict[str, Stationary],
    porosity: Float[Array, ""],
) -> Solution:
    """From the `status` of the inputs, and the problems as they were solved from `state`."""
    energies = {name: result.energy / inputs.cell.volume for name, result in results.items()}
    biot = from_named(named_coefficients(setup, inputs.problems, energies, porosity))
    # An added problem's own algebra can fail, as by inverting a singular tensor.
    is_finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(biot.extra)]).all()
    reports = {name: result.report for name, result in results.items()}
    status = _unless_failed(status, *_convergence(inputs, reports), (Status.UNDEFINED, is_finite))

    fields = {name: result.fields for name, result in results.items()}
    state = jax.tree.map(lambda new, old: jnp.where(status == Status.OK, new, old), fields, state)
    counts = {name: report.iterations for name, report in reports.items()}
    iterations = jnp.stack([counts.get(problem.name, 0) for problem in inputs.problems])
    return Solution(biot, status, iterations, lax.stop_gradient(state))

"""The compiled stages of an image's evaluation. Failure is data here, as on a mesh."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from diffbiot.homogenize.biot import Biot, from_named
from diffbiot.homogenize.elasticity import Elasticity
from diffbiot.homogenize.grid.elasticity import is_symmetric, stacked_moduli
from diffbiot.homogenize.grid.problem import Controls, Grey, GridProblem, Outcome
from diffbiot.homogenize.problem import CellProblem, case_count
from diffbiot.homogenize.status import Status
from diffbiot.solvers.guard import first_failure
from diffbiot.solvers.krylov import Stopping


@eqx.filter_jit
def input_status(
    elasticity: Elasticity, grey: Grey | None, stopping: Stopping, mirror: tuple[bool, ...]
) -> tuple[Int[Array, ""], Stopping]:
    """The status of the inputs. No solver iterates on bad ones."""
    elasticity, grey, stopping = lax.stop_gradient((elasticity, grey, stopping))
    moduli = stacked_moduli(elasticity)
    is_positive = jnp.isfinite(jnp.linalg.cholesky(moduli)).all()
    is_share = grey is None or ((grey.density >= 0) & (grey.density <= 1)).all() & (
        grey.penalty >= 1
    )
    status = first_failure(
        (Status.BAD_MATERIAL, is_positive & elasticity._is_valid()),
        (Status.NOT_SYMMETRIC, is_symmetric(moduli, mirror)),
        (Status.BAD_DENSITY, is_share),
        (Status.BAD_DENSITY, grey is None or grey.density.any()),
    )
    limit = jnp.where(status == Status.OK, stopping.max_iterations, 0)
    return status, stopping._replace(max_iterations=limit)


@eqx.filter_jit
def solve_problem(
    solver: GridProblem,
    problem: CellProblem,
    grey: Grey | None,
    state: Any,
    controls: Controls,
    status: Array,
) -> Outcome:
    # Under a user's jit these arrays are constants, which XLA would take long to fold.
    arrays, rest = eqx.partition(solver, eqx.is_array)
    solver = eqx.combine(lax.optimization_barrier(lax.stop_gradient(arrays)), rest)
    outcome = solver.solve(problem, grey, state, controls)
    is_good = outcome.converged & (status == Status.OK)
    before = jax.tree.map(jnp.zeros_like, outcome.state) if state is None else state
    kept = jax.tree.map(lambda new, old: jnp.where(is_good, new, old), outcome.state, before)
    return outcome._replace(state=lax.stop_gradient(kept))


@eqx.filter_jit
def collect(
    problems: tuple[CellProblem, ...],
    is_fluid: Array,
    grey: Grey | None,
    outcomes: dict[str, Outcome],
    status: Array,
    skipped: frozenset[str],
) -> tuple[Biot, Array, Array, Array]:
    """The coefficients, not yet guarded by the status; the status, iterations and errors."""
    porosity = is_fluid.mean(dtype=float) if grey is None else 1 - grey.density.mean()
    named, verdicts, iterations, errors = {"porosity": porosity}, [], [], []
    for problem in problems:
        nothing = Outcome(jnp.zeros((case_count(problem),) * 2), None, True, 0, 0.0)  # pyright: ignore
        outcome = outcomes.get(problem.name, nothing)
        own = problem.coefficients(outcome.energy, porosity)
        named |= dict.fromkeys(own) if problem.name in skipped else own
        verdicts.append((problem._failure, outcome.converged & jnp.isfinite(outcome.energy).all()))
        iterations.append(outcome.iterations)
        errors.append(outcome.error)
    status = first_failure((status, status == Status.OK), *verdicts)
    return from_named(named), status, jnp.array(iterations), lax.stop_gradient(jnp.array(errors))


@eqx.filter_jit
def local_fields(solver: GridProblem, *arguments: Any) -> dict[str, Array]:
    return solver.fields(*arguments)

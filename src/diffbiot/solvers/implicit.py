"""A symmetric solve on a subspace, differentiated through its equation and not its iterations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from diffbiot.errors import SolverError
from diffbiot.solvers.guard import one_or_raise
from diffbiot.solvers.krylov import Stopping, System, Vector, dot

Map = Callable[[Vector], Vector]

_FAILED = (
    SolverError,
    "A solve for a derivative did not converge. Raise max_iterations or loosen tolerance.",
)


class _Means(NamedTuple):
    """What finds a solution, but has no effect on it."""

    system: System
    project: Map
    stopping: Stopping


def solve(
    method: Callable[..., Any],
    system: System,
    product: Map,
    project: Map,
    load: Vector,
    stopping: Stopping,
) -> Vector:
    """The field of a subspace that balances `load` there, or NaN if `method` does not converge.

    Derivatives of any order go through `product`, which is the system's matrix before `project`
    confines it. So `system` itself, with its assembly and its preconditioner, needs none. The
    caller cannot see their solves, so a failure there is an error.
    """
    matrix = eqx.filter_closure_convert(lambda x: project(product(project(x))), load)
    means = _Means(system, eqx.filter_closure_convert(project, load), stopping)
    means = jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, means)
    return _solve((matrix, load), means, method=method)


def _inverse(method: Any, means: _Means, load: Vector) -> tuple[Vector, Bool[Array, ""]]:
    system, load = means.system, means.project(load)
    # Each case is scaled, since cases have units of their own.
    size = jnp.sqrt(dot(load, system.divide_by_diagonal(load)))
    load = jax.tree.map(lambda x: x / jnp.where(size > 0, size, 1), load)
    found, report = method(system, load, jax.tree.map(jnp.zeros_like, load), means.stopping)
    factor = jnp.where(report.converged, size, jnp.nan)
    return jax.tree.map(lambda x: x * factor, found), ~report.converged & jnp.isfinite(size).all()


@eqx.filter_custom_jvp
def _solve(equation: tuple[Map, Vector], means: _Means, *, method: Any) -> Vector:
    return _inverse(method, means, equation[1])[0]


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple, *, method: Any) -> tuple[Vector, Vector]:
    """A x = b gives A δx = δb − δA x."""
    equation, means = primals
    solution = _solve(equation, means, method=method)
    is_solved = jnp.isfinite(lax.stop_gradient(dot(solution, solution))).all()

    def residual(equation: tuple[Map, Vector]) -> Vector:
        return jax.tree.map(jnp.subtract, equation[1], equation[0](solution))

    def inverse(_: Any, load: Vector) -> Vector:
        found, has_failed = _inverse(method, means, load)
        # If the solution itself failed, the caller knows better why.
        factor = one_or_raise((has_failed & is_solved).astype(int), {1: _FAILED})
        return jax.tree.map(lambda x: x * factor, found)

    _, change = eqx.filter_jvp(residual, (equation,), (tangents[0],))
    return solution, lax.custom_linear_solve(equation[0], change, inverse, symmetric=True)

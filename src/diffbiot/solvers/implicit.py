"""The differentiable linear solve, which cells and parts share.

The solution x makes a residual R(θ, x) = A(θ) x − b(θ) vanish on a subspace. Its derivative comes
from that equation, and not from the iterations:

    A δx = −∂R/∂θ δθ.

So only R is differentiated. The assembled matrix and its preconditioner serve every solve, those
for derivatives of any order included, and need no derivative themselves.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from diffbiot.errors import SolverError
from diffbiot.solvers.guard import one_or_nan, one_or_raise
from diffbiot.solvers.krylov import (
    Report,
    Stopping,
    System,
    Vector,
    by_independent_loads,
    conjugate_gradients,
    minres,
)

Residual = Callable[[Vector], Vector]
"""x → A x − b, as a pytree whose leaves are θ, such as a `jax.tree_util.Partial`."""
Failure = tuple[type[Exception], str]

_DERIVATIVE_FAILED = (
    SolverError,
    "A solve for a derivative did not converge. Raise max_iterations or loosen tolerance.",
)


class ConstrainedSystem(System, Protocol):
    """A system that is solved on a subspace: by conjugate gradients if definite, else by MINRES."""

    is_definite: ClassVar[bool]

    def project(self, vector: Vector) -> Vector: ...


def solve(
    residual: Residual,
    system: ConstrainedSystem,
    load: Vector,
    guess: Vector,
    stopping: Stopping,
    failure: Failure | None = _DERIVATIVE_FAILED,
) -> tuple[Vector, Report]:
    """Solve A x = b. The solution is differentiable in the leaves of `residual` alone.

    Args:
        residual: The equation. It is evaluated only for derivatives.
        system: A, assembled.
        load: b, assembled.
        guess: Where the iteration starts.
        stopping: When it ends.
        failure: The error to raise if a solve for a derivative fails, since no report can tell of
            that. With None, the derivative is NaN.

    Returns:
        The solution, and a report that the caller must check.
    """
    return _solve(residual, lax.stop_gradient((system, load, guess, stopping)), failure=failure)


def _iterate(
    system: ConstrainedSystem, load: Vector, guess: Vector, stopping: Stopping
) -> tuple[Vector, Report]:
    method = conjugate_gradients if system.is_definite else minres
    solution, report = method(system, system.project(load), guess, stopping)
    return system.project(solution), report


@eqx.filter_custom_jvp
def _solve(residual: Residual, fixed: tuple, *, failure: Failure | None) -> tuple[Vector, Report]:
    return _iterate(*fixed)


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple, *, failure: Failure | None) -> tuple:
    residual, (system, _, _, stopping) = primals
    solution, report = _solve(*primals, failure=failure)

    def from_zero(load: Vector) -> tuple[Vector, Report]:
        return _iterate(system, load, jax.tree.map(jnp.zeros_like, load), stopping)

    tangent = _tangent(residual, tangents[0], solution, report, from_zero, failure)
    return (solution, report), (tangent, Report(None, None))  # pyright: ignore[reportArgumentType]


@eqx.filter_custom_jvp
def solved(residual: Residual, found: tuple, *, failure: Failure | None) -> Vector:
    """A solution that another solver found, with the derivative that `solve` would give it.

    `found` is the solution, its `Report`, and the solver as a pytree: a load → these two.
    """
    return found[0]


@solved.def_jvp
def _solved_jvp(primals: tuple, tangents: tuple, *, failure: Failure | None) -> tuple:
    residual, (_, report, from_zero) = primals
    solution = solved(*primals, failure=failure)
    return solution, _tangent(residual, tangents[0], solution, report, from_zero, failure)


@eqx.filter_custom_jvp
def stationary(energy: Callable[[Vector], Any], solution: Vector) -> Any:
    """The value of a pytree of a function where it is stationary, so that δx does not count.

    A first derivative then needs no solve. Higher ones take δx from the solution's own rule.
    """
    return energy(solution)


@stationary.def_jvp
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple:
    energy, solution = primals
    slope = eqx.filter_jvp(lambda function: function(solution), (energy,), tangents[:1])[1]
    return stationary(energy, solution), slope


def _tangent(
    residual: Residual,
    residual_tangent: Any,
    solution: Vector,
    report: Report,
    from_zero: Callable[[Vector], tuple[Vector, Report]],
    failure: Failure | None,
) -> Vector:
    zeros = jax.tree.map(jnp.zeros_like, solution)

    def multiply(vector: Vector) -> Vector:  # differentiated, never evaluated
        return jax.jvp(residual, (zeros,), (vector,))[1]

    def forward(_: Any, load: Vector) -> Vector:
        return checked(load, *from_zero(load))

    def adjoint(_: Any, load: Vector) -> Vector:
        return checked(load, *by_independent_loads(from_zero, load))

    def checked(load: Vector, found: Vector, outcome: Report) -> Vector:
        factor = one_or_nan(~outcome.converged)
        if failure:
            # If the solution failed, or one that this load depends on, the caller knows why.
            is_finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(load)]).all()
            is_first = ~outcome.converged & report.converged & is_finite
            factor *= one_or_raise(is_first.astype(int), {1: failure})
        return jax.tree.map(lambda x: (x * factor).astype(x.dtype), found)

    change = None
    if jax.tree.leaves(residual_tangent):
        _, change = eqx.filter_jvp(lambda equal: equal(solution), (residual,), (residual_tangent,))
    if not jax.tree.leaves(change):
        return jax.tree.map(lambda _: None, solution)
    load = jax.tree.map(lambda zero, x: zero if x is None else -x, zeros, change)
    return lax.custom_linear_solve(multiply, load, forward, adjoint, symmetric=True)

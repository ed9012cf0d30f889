"""Conjugate gradients and MINRES for several load cases at once.

A vector is a pytree of arrays whose last axis is the case. A case has converged when its
preconditioned residual `r·M⁻¹r`, which estimates the energy of the error, is below `tolerance²`
times its own energy. That test has no units and is the same from a cold and a warm start.

Each case is scaled to a load of size 1 and judged alone, so cases may differ in units and in size.
Only a load of exactly zero is skipped. The solver cannot tell a small load from rounding error:
the assembler can, and sets such a load to zero.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Vector = Any
PerCase = Float[Array, " case"]

_ROUNDING = 1e-15  # iterating below this gains nothing
_DRIFT_ALLOWANCE = 10.0  # how far the true residual may exceed the tolerance
_DEPENDENT = 1e-13  # what rounding leaves of a load that is a combination of others


class System(Protocol):
    """A symmetric matrix with positive definite approximations of its inverse."""

    def multiply(self, vector: Vector) -> Vector: ...
    def precondition(self, vector: Vector) -> Vector: ...
    def divide_by_diagonal(self, vector: Vector) -> Vector: ...


class Stopping(NamedTuple):
    tolerance: Float[Array, ""]
    max_iterations: Int[Array, ""]


class Report(NamedTuple):
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


class Descent(NamedTuple):
    """What the scalars of conjugate gradients tell of each case, before a step."""

    residual: PerCase
    """r·M⁻¹r."""
    gain: PerCase
    """How far the steps so far have lowered x·Ax − 2 b·x."""
    least: PerCase
    """The least r·M⁻¹r of any combination of the iterates, which is what MINRES would have."""
    trace: PerCase
    """The sum of the inverse Ritz values, which is at least the greatest of them."""
    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]


def dot(a: Vector, b: Vector) -> PerCase:
    """Summed in double precision, whatever the vectors have."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    sums = (jnp.sum(x * y, axis=tuple(range(x.ndim - 1)), dtype=float) for x, y in pairs)
    return sum(sums, start=jnp.zeros(()))


def _combine(*terms: tuple[Any, Vector]) -> Vector:
    """The sum of factor × vector over the pairs given."""
    factors, vectors = zip(*terms, strict=True)

    def of_leaves(*xs: Array) -> Array:
        return sum(jnp.asarray(f, x.dtype) * x for f, x in zip(factors, xs, strict=True))  # pyright: ignore

    return jax.tree.map(of_leaves, *vectors)


def _ratio(top: Array | float, bottom: Array, wanted: Array) -> PerCase:
    return jnp.where(wanted, top / jnp.where(wanted, bottom, 1), 0)


def _largest(vector: Vector) -> PerCase:
    sizes = [jnp.max(jnp.abs(x), axis=(0, 1), initial=0) for x in jax.tree.leaves(vector)]
    return reduce(jnp.maximum, sizes)


def _run(
    method: Callable[..., tuple[Vector, Array, Array]],
    system: System,
    load: Vector,
    guess: Vector,
    stopping: Stopping,
) -> tuple[Vector, Report]:
    unit = _largest(load)
    scale = _ratio(1.0, unit, unit != 0)
    load, guess = _combine((scale, load)), _combine((scale, guess))
    size = dot(load, system.divide_by_diagonal(load))

    def target(solution: Vector, tolerance: Array) -> PerCase:
        # The floor serves a cold start, and a saddle point whose energy happens to vanish.
        return tolerance**2 * jnp.maximum(jnp.abs(dot(load, solution)), 1e-3 * size)

    def is_open(error: PerCase, solution: Vector) -> Bool[Array, " case"]:
        return jnp.abs(error) > target(solution, jnp.maximum(stopping.tolerance, _ROUNDING))

    solution, error, iterations = method(system, load, guess, is_open, stopping.max_iterations)
    # The recurrences can drift from the truth, so the verdict also looks at the true residual.
    residual = _combine((1, load), (-1, system.multiply(solution)))
    true_error = dot(residual, system.divide_by_diagonal(residual))
    error = jnp.maximum(jnp.abs(error), true_error / _DRIFT_ALLOWANCE**2)
    converged = jnp.all(error <= target(solution, stopping.tolerance))
    return _combine((unit, solution)), Report(converged, iterations)


def conjugate_gradients(
    system: System, load: Vector, guess: Vector, stopping: Stopping
) -> tuple[Vector, Report]:
    """Solve a positive semi-definite system."""
    return _run(_conjugate_gradients, system, load, guess, stopping)


def minres(
    system: System, load: Vector, guess: Vector, stopping: Stopping
) -> tuple[Vector, Report]:
    """Solve a symmetric indefinite system."""
    return _run(_minres, system, load, guess, stopping)


def by_independent_loads(
    solve: Callable[[Vector], tuple[Vector, Report]], load: Vector
) -> tuple[Vector, Report]:
    """Solve one case at a time, and only as many as the loads have independent ones.

    A scalar that reads one combination of the cases has adjoint loads that are all multiples of
    one vector. They then take one solve.
    """
    count = jax.tree.leaves(load)[0].shape[-1]
    if count == 1:
        return solve(load)

    def sizes(vector: Vector) -> Float[Array, "leaf case"]:  # Leaves may differ in units.
        return jnp.stack([_largest(leaf) for leaf in jax.tree.leaves(vector)])

    def is_open(rest: Vector) -> Bool[Array, " case"]:
        return ~(sizes(rest) <= _DEPENDENT * sizes(load)).all(axis=0)

    def step(state: tuple) -> tuple:
        solution, rest, open_, report = state
        largest = jnp.where(open_, _largest(rest), -1)
        case = largest.argmax()
        one = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, case, 1, 2) / largest[case], rest)
        amounts = dot(one, rest) / dot(one, one)
        found, outcome = solve(one)
        rest = _combine((1, rest), (-amounts, one))
        iterations = report.iterations + outcome.iterations.astype(jnp.int32)
        return (
            _combine((1, solution), (amounts, found)),
            rest,
            open_ & is_open(rest) & (jnp.arange(count) != case),
            Report(report.converged & outcome.converged, iterations),
        )

    report = Report(jnp.asarray(True), jnp.int32(0))
    start = (jax.tree.map(jnp.zeros_like, load), load, is_open(load), report)
    solution, _, _, report = lax.while_loop(lambda s: s[2].any() & s[3].converged, step, start)
    return solution, report


def descend(
    system: System,
    x: Vector,
    r: Vector,
    is_open: Callable[[Descent, Vector], Array],
    limit: Array,
    shift: Vector | None = None,
) -> tuple[Vector, Descent]:
    """Conjugate gradients from x + `shift`, for as long as a case `is_open`. r is x's residual.

    The first pass takes the shift. The loop then holds the only copy of the matrix product and of
    the preconditioner, which are most of what there is to compile.
    """

    def step(state: tuple) -> tuple:
        x, r, direction, last, open_ = state
        image, is_moving = system.multiply(direction), open_ & (last.count > 0)
        length = _ratio(last.residual, dot(direction, image), is_moving)
        gain = jnp.where(is_moving, length * last.residual, 0)
        length = jnp.where(last.count == 0, 1, length)
        x, r = _combine((1, x), (length, direction)), _combine((1, r), (-length, image))
        z = system.precondition(r)
        error = dot(r, z)
        least = 1 / (1 / last.least + 1 / jnp.abs(error))
        trace = last.trace + _ratio(gain, last.least, is_moving)
        now = Descent(error, last.gain + gain, least, trace, last.count)
        open_ &= is_open(now, x)
        direction = _combine((1, z), (_ratio(error, last.residual, open_), direction))
        return x, r, direction, now._replace(count=now.count + 1), open_

    zero = jnp.zeros(dot(r, r).shape)
    unknown = Descent(zero + jnp.inf, zero, zero + jnp.inf, zero, jnp.zeros_like(limit))
    shift = jax.tree.map(jnp.zeros_like, r) if shift is None else shift
    start = (x, r, shift, unknown, zero == 0)
    x, _, _, descent, _ = lax.while_loop(lambda s: s[4].any() & (s[3].count < limit), step, start)
    return x, descent


def _conjugate_gradients(
    system: System, load: Vector, guess: Vector, is_open: Callable[..., Array], limit: Array
) -> tuple[Vector, Array, Array]:
    zero = jax.tree.map(jnp.zeros_like, load)
    x, descent = descend(system, zero, load, lambda now, x: is_open(now.residual, x), limit, guess)
    return x, descent.residual, descent.count


def _minres(
    system: System, load: Vector, guess: Vector, is_open: Callable[..., Array], limit: Array
) -> tuple[Vector, Array, Array]:
    return minimize_residual(system, load, guess, lambda size, x, *_: is_open(size, x), limit)[:3]


def minimize_residual(
    system: System, load: Vector, guess: Vector, is_open: Callable[..., Array], limit: Array
) -> tuple[Vector, Array, Array, Array]:
    """MINRES, for as long as a case `is_open(r·M⁻¹r, x, reach, count)`.

    It is Paige and Saunders' method: Lanczos vectors `v`, and Givens rotations on their
    tridiagonal. It returns x, r·M⁻¹r, the iterations and the reach.

    As in conjugate gradients, the loop starts one step early, on vectors for which the recurrence
    gives the guess's residual.

    The reach estimates the inverse of the eigenvalue of M⁻¹A that is nearest zero. It is the
    Frobenius norm of the tridiagonal's pseudo-inverse, summed from the M-norms of the steps `w`.
    """

    def step(s: dict) -> dict:
        first = s["count"] == 0
        image, (v_old, v) = system.multiply(s["z"]), s["v"]
        diagonal = dot(s["z"], image)
        v_next = _combine((1, image), (-diagonal, v), (-s["norm"] * s["open"], v_old))
        z_next = system.precondition(v_next)
        norm = jnp.sqrt(dot(v_next, z_next))  # NaN if the preconditioner is indefinite
        moving = s["open"] & ~first

        (cos_old, sin_old), (cos, sin) = s["rotations"]
        pivot = cos * diagonal - cos_old * sin * s["norm"]
        above = sin * diagonal + cos_old * cos * s["norm"]
        inverse = _ratio(1.0, jnp.hypot(pivot, norm), moving)
        rotation = (jnp.where(first, 1.0, pivot * inverse), norm * inverse)
        (w_old, w), (square_old, product, square) = s["w"], s["products"]
        a, b = -inverse * above, -inverse * sin_old * s["norm"]
        w_next = _combine((inverse, s["z"]), (a, w), (b, w_old))
        square_next = inverse**2 + a * a * square + 2 * a * b * product + b * b * square_old
        squares = s["squares"] + square_next
        x = _combine((1, s["x"]), (rotation[0] * s["residual"], w_next))
        residual = jnp.where(moving, -rotation[1] * s["residual"], s["residual"])
        residual = jnp.where(first, norm, residual)
        open_ = s["open"] & is_open(residual**2, x, jnp.sqrt(squares), s["count"])

        scale = _ratio(1.0, norm, open_)
        return {
            "x": x,
            "v": (v, _combine((scale, v_next))),
            "z": _combine((scale, z_next)),
            "w": (w, w_next),
            "products": (square, a * square + b * product, square_next),
            "squares": squares,
            "norm": norm,
            "rotations": ((cos, sin), rotation),
            "residual": residual,
            "open": open_,
            "count": s["count"] + 1,
        }

    nothing, zero = jax.tree.map(jnp.zeros_like, load), jnp.zeros_like(dot(load, load))
    start = {
        "x": guess,
        "v": (load, nothing),
        "z": _combine((-1, guess)),
        "w": (nothing, nothing),
        "products": (zero, zero, zero),
        "squares": zero,
        "norm": zero - 1,
        "rotations": ((zero + 1, zero), (zero + 1, zero)),
        "residual": zero,
        "open": zero == 0,
        "count": jnp.zeros_like(limit),
    }
    end = lax.while_loop(lambda s: s["open"].any() & (s["count"] < limit), step, start)
    residual = jnp.where(end["count"] > 0, end["residual"] ** 2, jnp.inf)
    return end["x"], residual, end["count"], jnp.sqrt(end["squares"])

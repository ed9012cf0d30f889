"""Load cases that minimize an energy, solved until the coefficients are good enough.

The energy W of an iterate is too high by e·Ae = r·A⁻¹r, where e is its error and r its residual.
The same number bounds the error of the mutual energy of two cases. Gauss–Radau quadrature bounds
it by the least preconditioned residual, over the least eigenvalue of the preconditioned matrix.

That eigenvalue is unknown. Its inverse, here called the reach, is taken as a multiple of the sum
of the inverse Ritz values. The multiple grows with the iterations, since a slow solve is the kind
that still has soft modes to find. A warm start inherits the reach of the solve before it: its few
steps would not meet those modes.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from diffbiot.homogenize.grid.problem import Controls, GridProblem, Outcome
from diffbiot.homogenize.grid.progress import tick
from diffbiot.homogenize.status import FAILURES, Status
from diffbiot.solvers.implicit import solved, stationary
from diffbiot.solvers.krylov import Descent, Report, descend, dot

_UNKNOWN_REACH = 1e12  # Only a load of rounding errors passes without a step.
_SOFTEST = (
    1e-6  # of the softest phase's energy. A coefficient under it is judged as if it were that.
)
_LEAST_RELIEF = 1e-4  # the same for what the field takes off the energy


class Case(NamedTuple):
    """One load case. Its energy is `unrelaxed` − 2 load·x + x·Ax, for a field x."""

    system: Any
    """With `multiply` and `precondition`."""
    load: Array
    unrelaxed: Float[Array, ""]
    softest: Float[Array, ""]
    """What `unrelaxed` would be if all of the material were the one that stores least."""


class State(NamedTuple):
    fields: Float[Array, "case ... 1"]
    """The last axis is the one that the Krylov methods keep for cases solved together."""
    reach: Float[Array, " case"]


class End(NamedTuple):
    """Where the iteration of one case stopped."""

    field: Array
    reach: Float[Array, ""]
    gain: Float[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]


class Minimization(GridProblem):
    """A problem whose cases are solved one at a time, so that it needs the memory of one."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def case_count(self) -> int: ...

    @abstractmethod
    def cases(self, parameters: Any, is_single: bool) -> Callable[[Int[Array, ""]], Case]:
        """Assemble what all cases share."""

    @abstractmethod
    def energy(self, parameters: Any, fields: Array) -> Float[Array, "case case"]:
        """W for any fields, in double precision. Only this is differentiated."""

    def minimize(self, parameters: Any, state: State | None, controls: Controls) -> Outcome:
        fixed, tolerance = lax.stop_gradient(parameters), controls.stopping.tolerance
        ends, expected, scales = _solve(self, fixed, controls, lax.stop_gradient(state))
        report = Report(ends.error.max() <= tolerance, ends.iterations.max())

        function = Partial(type(self).energy, self, parameters)
        found = ends.field, report, Partial(_for_loads, self, fixed, controls)
        failure = FAILURES[Status.DERIVATIVE_NOT_CONVERGED] if controls.raises else None
        energy = stationary(function, solved(Partial(_residual, function), found, failure=failure))

        # Rounding changes the matrix, and with it the energy that the iteration sees. The true
        # energy is stationary, so its own error is of the order of that drift's square.
        drift = (lax.stop_gradient(energy).diagonal() - expected) / jnp.where(scales > 0, scales, 1)
        error = jnp.maximum(ends.error, 10 * drift**2).max()
        state = State(ends.field, ends.reach)
        return Outcome(energy, state, error <= tolerance, report.iterations, error)


def _residual(energy: Callable[[Array], Array], fields: Array) -> Array:
    return jax.grad(lambda x: jnp.trace(energy(x)) / 2)(fields)


def _solve(
    problem: Minimization, parameters: Any, controls: Controls, state: State | None
) -> tuple[End, Array, Array]:
    """Also the energies that the iteration arrived at, and what their errors are measured by."""
    case_of = problem.cases(parameters, controls.is_single)

    def one(index: Array, start: State | None) -> tuple[End, Array, Array]:
        case = case_of(index)
        field, residual, reach = jnp.zeros_like(case.load), case.load, jnp.zeros(())
        if start is not None:
            field, reach = start.fields.astype(field.dtype), start.reach
            residual -= case.system.multiply(field)
        relief = dot(case.load + residual, field)[0]

        def scale(gain: Array) -> Array:
            # The relief counts too: B and M are made of it, and it is small where pores are few.
            size = jnp.maximum(relief + gain, _LEAST_RELIEF * case.softest)
            size = jnp.minimum(size, case.unrelaxed - relief - gain)
            return jnp.maximum(size, _SOFTEST * case.softest)

        shown = Partial(tick, problem.name, index) if controls.shown else None
        end = _descend(case.system, field, residual, reach, scale, controls, shown)
        if start is not None:
            end = end._replace(field=end.field.astype(start.fields.dtype))
        return end, case.unrelaxed - relief - end.gain, scale(end.gain)

    return lax.map(lambda each: one(*each), (jnp.arange(problem.case_count), state))


def _for_loads(
    problem: Minimization, parameters: Any, controls: Controls, loads: Array
) -> tuple[Array, Report]:
    """The solves of a second derivative."""
    case_of = problem.cases(parameters, controls.is_single)

    def one(index: Array, load: Array) -> End:
        case = case_of(index)
        size = jnp.abs(load).max()
        unit = (load / jnp.where(size > 0, size, 1)).astype(case.load.dtype)
        end = _descend(case.system, 0 * unit, unit, jnp.zeros(()), abs, controls)
        return end._replace(field=(size * end.field).astype(load.dtype))

    ends = lax.map(lambda each: one(*each), (jnp.arange(len(loads)), loads))
    return ends.field, Report(
        ends.error.max() <= controls.stopping.tolerance, ends.iterations.max()
    )


def _descend(
    system: Any,
    field: Array,
    residual: Array,
    inherited: Array,
    scale: Callable[[Array], Array],
    controls: Controls,
    shown: Callable[[Array, Array], None] | None = None,
) -> End:
    """The error is measured by `scale`, a function of the energy gained."""

    def reach(now: Descent) -> Array:
        return jnp.maximum(now.trace[0] * jnp.maximum(3, now.count / 4), inherited)

    def error(now: Descent) -> Array:
        excess = now.least[0] * jnp.where(reach(now) > 0, reach(now), _UNKNOWN_REACH)
        # Rounding can make a step go uphill, and the estimate means nothing then.
        excess = jnp.where(now.trace[0] < 0, jnp.nan, excess)
        return jnp.where(excess == 0, 0, excess / scale(now.gain[0]))

    def is_open(now: Descent, _: Array) -> Array:
        if shown:
            shown(now.count, error(now))
        return error(now) > controls.stopping.tolerance

    field, end = descend(system, field, residual, is_open, controls.stopping.max_iterations)
    end = end._replace(count=jnp.maximum(end.count - 1, 0))  # The last pass only judges.
    return End(field, reach(end), end.gain[0], end.count, error(end))

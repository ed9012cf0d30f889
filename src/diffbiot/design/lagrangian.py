"""The method for one cell: an augmented Lagrangian around an inner optax transformation."""

from typing import Any, NamedTuple

import numpy as np
import optax

from diffbiot.design.corrections import Corrections
from diffbiot.design.driver import EvaluatedDesign, Method, State
from diffbiot.design.feasible_set import FeasibleSet, Proposal
from diffbiot.design.merit import Merit, Move, Scaled, Scaling
from diffbiot.design.qp import LinearConstraints, PerRow, Vector
from diffbiot.errors import InputError, SolverError

_FIRST_PENALTY = 30.0
_LARGEST_PENALTY = 1e6
_STEPS_PER_UPDATE = 5  # of the multipliers, under a first-order inner method
_PATIENCE = 15  # evaluations without progress
_HOPELESS_MULTIPLIER = 1e3
_SHAPE_NUDGE = 0.03

# For the stop on a small gain.
_WINDOW = 5  # accepted evaluations
_WINDOW_AFTER_CORRECTION = 3
_LEAST_GAIN = 0.25  # times the tolerance
_LOOSEST = 3  # times the tolerance, on the KKT measure


class LagrangianState(NamedTuple):
    inner: Any
    """The inner transformation's state, which only that transformation reads."""
    multipliers: PerRow
    penalty: float
    last_violation: float
    optimality: float
    """The KKT measure at the current design."""
    projection: Proposal
    """The step whose length is `optimality`, and its multipliers."""


class AugmentedLagrangian(Method):
    """Minimizes a `Merit` over a feasible set, and updates its multipliers and its penalty.

    Args:
        inner: A transformation whose update is a `Move`: `quasi_newton()` or `projected(...)`.
        tolerance: On the KKT measure.
        is_newton: Whether the inner method steps to the minimum of a model. Only then do short
            steps show that little is left to gain.
    """

    def __init__(
        self,
        feasible: FeasibleSet,
        scaling: Scaling,
        corrections: Corrections,
        inner: optax.GradientTransformationExtraArgs,
        tolerance: float,
        is_newton: bool,
    ) -> None:
        self.feasible, self._scaling, self._corrections = feasible, scaling, corrections
        self._inner: Any = inner
        self._tolerance, self._is_newton = tolerance, is_newton

    def init(self, design: Vector, previous: LagrangianState | None = None) -> LagrangianState:
        multipliers = np.zeros(len(self._scaling.sizes) - 1)
        return LagrangianState(
            inner=self._inner.init(design),
            multipliers=previous.multipliers if previous else multipliers,
            penalty=_FIRST_PENALTY,
            last_violation=np.inf,
            optimality=np.inf,
            projection=self.feasible.no_proposal(len(multipliers)),
        )

    def step(self, state: State, evaluated: EvaluatedDesign | None) -> State:
        if evaluated is None:
            design = state.current.design
            return state._replace(trial=self.feasible.advance(design, (state.trial - design) / 3))
        point, merit = self._scaled(evaluated), self._merit(state)
        extra = {"point": point, "merit": merit, "feasible": self.feasible}
        move, inner = self._inner.update(
            merit.gradient(point), state.method.inner, evaluated.design, **extra
        )
        own, current = state.method._replace(inner=inner), state.current
        if move.accepted:
            own, current = self._measured(own, point, merit), evaluated
            if move.multipliers is not None:
                own = _updated(own, point, merit, move.multipliers)
        trial = self.feasible.advance(current.design, move.step)
        return state._replace(method=own, current=current, trial=trial)

    def nudge(self, rng: np.random.Generator) -> Vector:
        """Most of a random step only moves the mesh. A model that knows as much would hardly
        notice it, so it gets the part that changes the shape."""
        noise, feasible = super().nudge(rng), self.feasible
        if not self._is_newton:
            return noise
        noise = feasible.whitening @ (noise @ feasible.shape_metric.matrix @ feasible.whitening)
        return _SHAPE_NUDGE * noise / feasible.length(noise)

    def revise(self, state: State) -> State:
        """Choose the trial again, after a shift of the bounds or of the targets."""
        point, merit = self._scaled(state.current), self._merit(state)
        extra = {"point": point, "merit": merit, "feasible": self.feasible, "revised": True}
        move, inner = self._inner.update(
            merit.gradient(point), state.method.inner, point.design, **extra
        )
        own = self._measured(state.method._replace(inner=inner), point, merit)
        return state._replace(method=own, trial=self.feasible.advance(point.design, move.step))

    def relaxed(self, own: LagrangianState) -> LagrangianState:
        """With the first penalty again. One that older bounds drove up would make steps crawl."""
        return own._replace(penalty=_FIRST_PENALTY, last_violation=np.inf)

    def terminate(self, state: State) -> str | None:
        own, history = state.method, state.history[state.since :]
        if not len(history) or len(state.history) < 2:  # the start may be a saddle point
            return None
        is_feasible = self._corrections.for_search(state).hold(state.current.values[1:])
        tolerance = self._tolerance * self._corrections.strictness(state)
        if is_feasible and (own.optimality <= tolerance or self._gains_little(state)):
            return "converged"
        recent = self._scaling.objective(history["objective"][-_PATIENCE:])
        if len(history) > _PATIENCE and (np.ptp(recent) < 1e-7 or np.isnan(recent).all()):
            return "stalled"
        if not is_feasible and np.abs(own.multipliers).max() > _HOPELESS_MULTIPLIER:
            violations = history["violation"]
            before, now = (np.fmin.reduce(v, initial=np.inf) for v in (violations[:-5], violations))
            if now > 0.99 * before:
                return "stalled"
        return None

    def restore(self, state: State, start: EvaluatedDesign, is_last: bool) -> Vector:
        """Newton's step to the nearest design that meets the bounds, whatever the objective."""
        merit, feasible = self._merit(state), self.feasible
        merit = merit._replace(multipliers=0 * merit.multipliers, penalty=_LARGEST_PENALTY)
        rows = merit.rows(self._scaled(start))
        if is_last:  # aim further in, so that the linearization's error falls on the right side
            violation = np.abs(np.clip(0, rows.lower, rows.upper)).max()
            inset = np.minimum(0.1 * violation, (rows.upper - rows.lower) / 2)
            rows = rows._replace(lower=rows.lower + inset, upper=rows.upper - inset)
        step = feasible.minimize(start.design, feasible.whitening, 0 * start.design, rows).step
        return feasible.advance(start.design, step / max(1, feasible.length(step)))

    def optimality(self, state: State, evaluated: EvaluatedDesign) -> float:
        """The KKT measure at any design of this stage."""
        point = self._scaled(self._corrections.scored(state, evaluated))
        return self._measured(state.method, point, self._merit(state)).optimality

    def _gains_little(self, state: State) -> bool:
        """Whether the last steps gained next to nothing, and the next promises no more.

        The KKT measure alone is too strict. Long after the objective has settled, it sees errors
        in the sharply curved directions, where they cost almost nothing.
        """
        history, strictness = state.history[state.since :], self._corrections.strictness(state)
        window = _WINDOW_AFTER_CORRECTION if state.findings.corrections else _WINDOW
        recent = history["objective"][history["accepted"]][-window:]
        is_near = state.method.optimality <= _LOOSEST * self._tolerance * strictness
        if not (self._is_newton and is_near and len(recent) == window) or state.failure:
            return False
        current = state.current
        promised = current.jacobian[0] @ (state.trial - current.design)
        gain = np.ptp(self._scaling.objective(recent))
        gain += abs(self._scaling.slopes(current.values)[0] * promised)
        return bool(gain <= _LEAST_GAIN * self._tolerance * strictness**2)

    def _merit(self, state: State) -> Merit:
        aims = self._corrections.for_search(state).aims()
        lower, upper = map(self._scaling.constraints, (aims.lower, aims.upper))
        return Merit(lower, upper, state.method.multipliers, state.method.penalty)

    def _scaled(self, evaluated: EvaluatedDesign) -> Scaled:
        design, values = evaluated.design, evaluated.values
        point = self._scaling.apply(design, values, self.feasible.along(design, evaluated.jacobian))
        if not evaluated.objective_hessian.any():
            return point._replace(gauss_newton=np.empty((0, len(design))))
        through = self.feasible.along(design, evaluated.coefficient_jacobian)
        sizes = np.linalg.norm(through, axis=1) + 1e-300  # the coefficients have units too
        hessian = self._scaling.slopes(values)[0] * evaluated.objective_hessian
        curvatures, axes = np.linalg.eigh(hessian * np.outer(sizes, sizes))
        convex = curvatures > 1e-12
        root = (axes[:, convex] * np.sqrt(curvatures[convex])).T @ (through / sizes[:, None])
        return point._replace(gauss_newton=root)

    def _measured(self, own: LagrangianState, point: Scaled, merit: Merit) -> LagrangianState:
        """The KKT measure is the length of a unit gradient step, projected on all the linearized
        constraints. It is 1 at the start if none is active, and 0 only at a KKT point."""
        rows, feasible = merit._replace(penalty=_LARGEST_PENALTY).rows(point), self.feasible
        projection = feasible.minimize(
            point.design, feasible.whitening, point.jacobian[0], rows, own.projection, reach=0
        )
        return own._replace(optimality=feasible.length(projection.step), projection=projection)


def _updated(
    own: LagrangianState, point: Scaled, merit: Merit, multipliers: PerRow
) -> LagrangianState:
    """Raise the penalty while the violation is large and falls slowly, and lower it once the
    violation is far below the KKT measure.

    A violation that the step did not foresee comes from the constraints' curvature. A higher
    penalty would not cure that, and would only have good steps rejected.
    """
    values = point.values[1:]
    violation = float(np.linalg.norm(values - values.clip(merit.lower, merit.upper)))
    foreseen = np.linalg.norm(multipliers - own.multipliers) / own.penalty
    is_slow = violation > max(0.5 * own.last_violation, 0.1 * min(own.optimality, 1), 1e-6)
    if violation < 1e-3 * own.optimality or foreseen < 0.1 * violation:
        factor = 1 / 3
    else:
        factor = 3 if is_slow and foreseen > 0.5 * violation else 1
    penalty = min(max(own.penalty * factor, _FIRST_PENALTY), _LARGEST_PENALTY)
    return own._replace(multipliers=multipliers, penalty=penalty, last_violation=violation)


class ProjectedState(NamedTuple):
    steps: int
    wrapped: Any


def projected(inner: Any, size: int) -> optax.GradientTransformationExtraArgs:
    """Wrap a user's optax transformation, so that its steps are projected on the feasible set.

    Every step that can be evaluated is accepted. `size` is the number of variables.
    """
    inner = _checked(inner, size)

    def init(params: Any) -> ProjectedState:
        return ProjectedState(0, inner.init(params))

    def update(
        gradient: Any,
        state: Any,
        params: Any,
        *,
        point: Scaled,
        merit: Merit,
        feasible: Any,
        **_: Any,
    ) -> tuple[Move, ProjectedState]:
        step, wrapped = inner.update(
            gradient, state.wrapped, params, value=merit.value(point.values), grad=gradient
        )
        step, state = np.asarray(step, dtype=float), ProjectedState(state.steps + 1, wrapped)
        if not np.isfinite(step).all():
            raise SolverError("The inner optimizer gave a step that is not finite.")
        # The curvature that the step implies weighs it against the barrier.
        weight = (np.linalg.norm(gradient) + 1e-12) / (np.linalg.norm(step) + 1e-12)
        whitening, no_rows = np.eye(len(step)) / np.sqrt(weight), LinearConstraints.none(len(step))
        step = feasible.minimize(params, whitening, -weight * step, no_rows).step
        is_due = state.steps % _STEPS_PER_UPDATE == 0
        return Move(step, True, merit.updated_multipliers(point.values) if is_due else None), state

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _checked(inner: Any, size: int) -> Any:
    """Try one update on made-up numbers, so that an unfit method is refused before any solve."""
    if not isinstance(inner, optax.GradientTransformation):
        raise InputError(f"inner must be an optax transformation, like adam(0.003), not {inner!r}.")
    inner, design, gradient = optax.with_extra_args_support(inner), np.zeros(size), np.ones(size)
    try:
        inner.update(gradient, inner.init(design), design, value=np.float64(1), grad=gradient)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            "inner must take its step from the gradient, the value and the design alone. It gets "
            "no function to evaluate, so a line search cannot work. Leave inner out for the "
            "default quasi-Newton method, or give a fixed rate, as in "
            f"optax.lbfgs(0.01, linesearch=None). A trial update failed with: {error}"
        ) from error
    return inner

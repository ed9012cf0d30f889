"""The default inner method: a structured quasi-Newton trust-region step, as an optax update.

The model of the augmented Lagrangian keeps the penalty on the linearized constraints, the barrier
and the objective's Gauss–Newton term as they are. Only the remaining curvature is estimated, by
BFGS. The estimate is rebuilt at each step from the stored Jacobians, so it always belongs to the
current multipliers, and a rejected step teaches it as much as an accepted one.
"""

from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Float

from diffbiot.design.feasible_set import FeasibleSet, Metric, Proposal
from diffbiot.design.merit import Merit, Move, Scaled
from diffbiot.design.qp import LinearConstraints, Vector

FIRST_RADIUS = 0.3
_LARGEST_RADIUS = 1.0
_ATTEMPTS = 8
_MEMORY = 60
_RECENT = 5  # steps, which set the scale of the curvature

Pairs = Float[np.ndarray, "pair variable"]


class QuadraticModel(NamedTuple):
    """The change `gradient·d + ½ d·hessian d`, plus that of the soft rows and the barrier."""

    design: Vector
    gradient: Vector
    hessian: Float[np.ndarray, "variable variable"]
    rows: LinearConstraints


class TrustStep(NamedTuple):
    end: Vector
    """An admissible design."""
    proposal: Proposal
    predicted: float
    """The model's decrease."""
    radius: float
    """The trust radius, which shrinks if the barrier spoils longer steps."""


def trust_step(
    model: QuadraticModel, feasible: FeasibleSet, radius: float, proposal: Proposal
) -> TrustStep:
    """Minimize the model, with as much damping as keeps the step in the trust region.

    The barrier's true cost is known without a solve, so a step that it spoils is never tried.
    """
    design, gradient, hessian, rows = model
    end, predicted, damping = design, 0.0, 0.0
    for attempt in range(_ATTEMPTS):
        damped, reach = hessian + damping * feasible.metric if damping else hessian, 1.25 * radius
        proposal = feasible.minimize(
            design, feasible.whiten(damped), gradient, rows, proposal, reach=reach
        )
        length, energy = feasible.length(proposal.step), proposal.step @ damped @ proposal.step
        if attempt == 1 and 0 < length < radius / 2:
            # Damped too much. The radius grows from the steps' length, so the search would crawl.
            damping *= length / radius
            continue
        if length <= reach:
            end = feasible.advance(design, proposal.step)
            step = end - design
            predicted = (
                rows.cost(0 * step) - rows.cost(step) - step @ (gradient + hessian @ step / 2)
            )
            predicted += feasible.barrier_cost(design) - feasible.barrier_cost(end)
            if predicted > 0.2 * energy - 1e-12:
                break
            radius = length / 2
        damping += energy / length**2 * ((length / radius) ** 1.5 - 1)
    return TrustStep(end, proposal, float(predicted), radius)


def next_radius(
    radius: float, length: float, decrease: float, predicted: float, growth: float = 2.0
) -> float:
    """The next trust radius, from how well the model predicted the decrease over a step.

    It is `growth` times the length of a step that was predicted very well.
    """
    if length < 1e-12:  # no step was found, which says nothing about the radius
        return radius
    if decrease < 0.1 * predicted:
        return max(length / 2, 1e-9)
    if decrease > 0.5 * predicted:
        growth = growth if decrease > 0.8 * predicted else 2
        return min(max(radius, growth * length), _LARGEST_RADIUS)
    return max(length, 1e-9)


def curvature(steps: Pairs, changes: Pairs, feasible: FeasibleSet) -> np.ndarray:
    """Damped BFGS from the space's metric, for the changes of gradient over some steps."""
    scale = 1 / FIRST_RADIUS
    if len(steps):  # Between Barzilai and Borwein's two estimates.
        along, overall = _recent_curvatures(
            steps, changes, Metric(feasible.metric, feasible.whitening)
        )
        scale = np.exp(np.mean(np.log(np.sqrt(overall * along) + 1e-6)))
    return _bfgs(scale * feasible.metric, steps, changes, steps[:0], least=0.2)


def shape_curvature(steps: Pairs, changes: Pairs, known: Any, feasible: FeasibleSet) -> np.ndarray:
    """The same from the shape metric, and with `known`ᵀ`known` added.

    A step that hardly moves the wall is then taken to be gently curved, and so is long. From the
    space's metric, a search crawls along such directions, or else overshoots in the others.
    """
    if not len(steps):
        return _bfgs(feasible.metric / FIRST_RADIUS, steps, changes, known, least=1)
    overall = _recent_curvatures(steps, changes, feasible.shape_metric)[1]
    scale = np.exp(np.mean(np.log(overall + 1e-6)))
    return _bfgs(scale * feasible.shape_metric.matrix, steps, changes, known, least=0.1)


def _recent_curvatures(steps: Pairs, changes: Pairs, metric: Metric) -> tuple[Any, Any]:
    """For the last few steps: the change of gradient along each, and all of it, per length."""
    steps, changes = steps[-_RECENT:], changes[-_RECENT:]
    squares = np.sum(steps @ metric.matrix * steps, axis=1)
    overall = np.linalg.norm(changes @ metric.whitening, axis=1) / np.sqrt(squares)
    return np.abs(np.sum(steps * changes, axis=1)) / squares, overall


def _bfgs(first: np.ndarray, steps: Pairs, changes: Pairs, known: Any, least: float) -> np.ndarray:
    """By Powell's damping, each update leaves `least` of the curvature along its step."""
    images, gains, losses = steps @ first, np.zeros_like(steps), np.zeros_like(steps)
    for i, (step, change) in enumerate(zip(steps, changes, strict=True)):
        image = images[i] + (gains[:i] @ step) @ gains[:i] - (losses[:i] @ step) @ losses[:i]
        assumed, seen = step @ image, step @ change
        if assumed <= 1e-8 * step @ images[i]:  # damping has already flattened it
            continue
        if seen < least * assumed:
            share = (1 - least) * assumed / (assumed - seen)
            change = share * change + (1 - share) * image
        gains[i], losses[i] = change / np.sqrt(step @ change), image / np.sqrt(assumed)
    hessian = np.vstack([known, gains, -losses]).T @ np.vstack([known, gains, losses])
    hessian += (1 + 1e-4 + 1e-12 * abs(np.trace(hessian)) / np.trace(first)) * first
    return hessian


class QuasiNewtonState(NamedTuple):
    centre: Scaled
    """The point that the model is built on."""
    merit: Merit
    """What the last step minimized."""
    proposal: Proposal
    predicted: float
    radius: float
    accepted: bool
    steps: Float[np.ndarray, "pair variable"]
    changes: Float[np.ndarray, "pair function variable"]
    """Of the Jacobian, over those steps."""


def quasi_newton() -> optax.GradientTransformationExtraArgs:
    """`update` takes the extra arguments `point`, `merit` and `feasible`, and gives a `Move`.

    With `revised=True`, the point is the last accepted one again, under a changed problem.
    """

    def init(params: Any) -> QuasiNewtonState:
        nothing: Any = np.empty(0)
        centre, proposal = Scaled(*[nothing] * 4), Proposal(*[nothing] * 6)
        merit = Merit(nothing, nothing, nothing, 0.0)
        return QuasiNewtonState(centre, merit, proposal, 0.0, FIRST_RADIUS, True, nothing, nothing)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        point: Scaled,
        merit: Merit,
        feasible: FeasibleSet,
        revised: bool = False,
        **_: Any,
    ) -> tuple[Move, QuasiNewtonState]:
        if revised and len(state.centre.design):
            # The scaled gradients have a length of about 1, so a violation is about a distance.
            values = point.values[1:]
            way = 2 * np.abs(values - values.clip(merit.lower, merit.upper)).max(initial=0)
            radius = max(state.radius, np.clip(way, FIRST_RADIUS / 30, FIRST_RADIUS))
            state = state._replace(centre=point, merit=merit, radius=radius, accepted=True)
        elif len(state.centre.design):
            state = _judge(_remember(state, point, feasible), point, merit, feasible)
        else:
            changes = np.empty((0, *point.jacobian.shape))
            proposal = feasible.no_proposal(len(merit.multipliers))
            state = state._replace(
                centre=point, merit=merit, proposal=proposal, steps=changes[:, 0], changes=changes
            )
        end, state = _propose(state, feasible)
        return Move(end - state.centre.design, state.accepted, state.merit.multipliers), state

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _remember(state: QuasiNewtonState, point: Scaled, feasible: FeasibleSet) -> QuasiNewtonState:
    centre = state.centre
    step = point.design - centre.design
    if feasible.length(step) < 1e-7:  # the change would be the solvers' noise
        return state
    change = point.jacobian - centre.jacobian
    change[0] -= point.gauss_newton.T @ (point.gauss_newton @ step)
    change[0] += feasible.barrier_change(point.design, state.proposal)
    return state._replace(
        steps=np.concatenate([state.steps, step[None]])[-_MEMORY:],
        changes=np.concatenate([state.changes, change[None]])[-_MEMORY:],
    )


def _judge(
    state: QuasiNewtonState, point: Scaled, merit: Merit, feasible: FeasibleSet
) -> QuasiNewtonState:
    """Accept or reject the last step, and set the trust radius by how well it was predicted."""
    centre, length = state.centre, feasible.length(point.design - state.centre.design)
    decrease = state.merit.value(centre.values) - state.merit.value(point.values)
    decrease += feasible.barrier_cost(centre.design) - feasible.barrier_cost(point.design)
    radius = next_radius(state.radius, length, decrease, state.predicted, growth=3)
    if not np.array_equal([merit.lower, merit.upper], [state.merit.lower, state.merit.upper]):
        # The bounds moved, and so must the design.
        radius = max(radius, FIRST_RADIUS / 3)
    accepted = bool(decrease > -1e-10)
    if accepted:  # the multiplier update, taken at the model's minimum
        centre, merit = point, merit._replace(multipliers=state.proposal.multipliers)
    return state._replace(centre=centre, merit=merit, radius=radius, accepted=accepted)


def _propose(state: QuasiNewtonState, feasible: FeasibleSet) -> tuple[Vector, QuasiNewtonState]:
    centre, weights = state.centre, np.concatenate([[1], -state.merit.multipliers])
    changes = weights @ state.changes
    hessian = shape_curvature(state.steps, changes, centre.gauss_newton, feasible)
    model = QuadraticModel(centre.design, centre.jacobian[0], hessian, state.merit.rows(centre))
    end, proposal, predicted, radius = trust_step(model, feasible, state.radius, state.proposal)
    return end, state._replace(proposal=proposal, predicted=predicted, radius=radius)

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

from diffbiot.optimize import qp
from diffbiot.optimize.merit import Merit, Scaled
from diffbiot.optimize.qp import Vector
from diffbiot.optimize.region import Proposal, Region

_MEMORY = 60
_FIRST_RADIUS = 0.3
_LARGEST_RADIUS = 1.0
_ATTEMPTS = 8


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
    """`update` takes the extra arguments `point`, `merit` and `region`."""

    def init(params: Any) -> QuasiNewtonState:
        nothing: Any = np.empty(0)
        centre, proposal = Scaled(*[nothing] * 4), Proposal(*[nothing] * 6)
        merit = Merit(nothing, nothing, nothing, 0.0)
        return QuasiNewtonState(centre, merit, proposal, 0.0, _FIRST_RADIUS, True, nothing, nothing)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        point: Scaled,
        merit: Merit,
        region: Region,
        **_: Any,
    ) -> tuple[Vector, QuasiNewtonState]:
        if len(state.centre.design):
            state = _judge(_remember(state, point, region), point, merit, region)
        else:
            changes = np.empty((0, *point.jacobian.shape))
            proposal = region.no_proposal(len(merit.multipliers))
            state = state._replace(
                centre=point, merit=merit, proposal=proposal, steps=changes[:, 0], changes=changes
            )
        end, state = _propose(state, region)
        return end - params, state

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _remember(state: QuasiNewtonState, point: Scaled, region: Region) -> QuasiNewtonState:
    centre, proposal = state.centre, state.proposal
    step = point.design - centre.design
    if region.length(step) < 1e-7:  # the change would be the solvers' noise
        return state
    change = point.jacobian - centre.jacobian
    change[0] -= point.gauss_newton.T @ (point.gauss_newton @ step)
    slopes = region.barrier.slopes(point.design, proposal.barrier_rows)
    change[0] -= proposal.barrier_multipliers @ slopes - proposal.barrier_force
    return state._replace(
        steps=np.concatenate([state.steps, step[None]])[-_MEMORY:],
        changes=np.concatenate([state.changes, change[None]])[-_MEMORY:],
    )


def _judge(
    state: QuasiNewtonState, point: Scaled, merit: Merit, region: Region
) -> QuasiNewtonState:
    """Accept or reject the last step, and set the trust radius by how well it was predicted."""
    centre, length = state.centre, region.length(point.design - state.centre.design)
    decrease = state.merit.value(centre) - state.merit.value(point)
    decrease += region.barrier_cost(centre.design) - region.barrier_cost(point.design)
    if length < 1e-12:  # no step was found, which says nothing about the radius
        radius = state.radius
    elif decrease < 0.1 * state.predicted:
        radius = length / 2
    elif decrease > 0.5 * state.predicted:
        radius = min(max(state.radius, 2 * length), _LARGEST_RADIUS)
    else:
        radius = length
    if not np.array_equal(merit[:2], state.merit[:2]):  # the bounds moved, and so must the design
        radius = max(radius, _FIRST_RADIUS / 3)
    accepted = bool(decrease > -1e-10)
    if accepted:  # the multiplier update, taken at the model's minimum
        centre, merit = point, merit._replace(multipliers=state.proposal.multipliers)
    return state._replace(centre=centre, merit=merit, radius=max(radius, 1e-9), accepted=accepted)


def _propose(state: QuasiNewtonState, region: Region) -> tuple[Vector, QuasiNewtonState]:
    """Minimize the model, with as much damping as keeps the step in the trust region.

    The barrier's true cost is known without a solve, so a step that it spoils is never tried.
    """
    centre, proposal, radius = state.centre, state.proposal, state.radius
    hessian, rows, gradient = (
        _curvature(state, region),
        state.merit.rows(centre),
        centre.jacobian[0],
    )
    end, predicted, damping = centre.design, 0.0, 0.0
    for _ in range(_ATTEMPTS):
        damped = hessian + damping * region.metric
        proposal = region.minimize(
            centre.design,
            qp.whiten(damped),
            gradient,
            rows,
            proposal,
            reach=1.25 * radius,
        )
        length = region.length(proposal.step)
        if length <= 1.25 * radius:
            end = region.advance(centre.design, proposal.step)
            step = end - centre.design
            predicted = (
                rows.cost(0 * step) - rows.cost(step) - step @ (gradient + hessian @ step / 2)
            )
            predicted += region.barrier_cost(centre.design) - region.barrier_cost(end)
            if predicted > 0.2 * proposal.step @ damped @ proposal.step - 1e-12:
                break
            radius = length / 2
        damping += (
            (proposal.step @ damped @ proposal.step) / length**2 * ((length / radius) ** 1.5 - 1)
        )
    return end, state._replace(proposal=proposal, predicted=predicted, radius=radius)


def _curvature(state: QuasiNewtonState, region: Region) -> np.ndarray:
    """Powell's damped BFGS, started from a multiple of the region's metric."""
    weights = np.concatenate([[1], -state.merit.multipliers])
    steps, changes = state.steps, np.einsum("f,pfv->pv", weights, state.changes)
    images, scale = steps @ region.metric, 1 / _FIRST_RADIUS
    if len(steps):
        # Between Barzilai and Borwein's two estimates, over the last few steps.
        recent = slice(-5, None)
        squares = np.sum(steps * images, axis=1)[recent]
        along = np.abs(np.sum(steps * changes, axis=1))[recent] / squares
        overall = np.linalg.norm(changes[recent] @ region.whitening, axis=1) / np.sqrt(squares)
        scale = np.exp(np.mean(np.log(np.sqrt(overall * along) + 1e-6)))
    gains, losses = np.zeros_like(steps), np.zeros_like(steps)
    for i, (step, change) in enumerate(zip(steps, changes, strict=True)):
        image = (
            scale * images[i] + (gains[:i] @ step) @ gains[:i] - (losses[:i] @ step) @ losses[:i]
        )
        assumed, seen = step @ image, step @ change
        if assumed <= 1e-8 * scale * step @ images[i]:  # damping has already flattened it
            continue
        if seen < 0.2 * assumed:
            share = 0.8 * assumed / (assumed - seen)
            change = share * change + (1 - share) * image
        gains[i], losses[i] = change / np.sqrt(step @ change), image / np.sqrt(assumed)
    convex = np.vstack([state.centre.gauss_newton, gains])
    hessian = (1 + 1e-4) * scale * region.metric + convex.T @ convex - losses.T @ losses
    return hessian + 1e-12 * np.trace(hessian) / np.trace(region.metric) * region.metric

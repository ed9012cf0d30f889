"""The default inner method: a structured quasi-Newton trust-region step, as an optax update.

The model of the augmented Lagrangian keeps the penalty on the linearized constraints and the
objective's Gauss–Newton term as they are. Only the remaining curvature is estimated, by BFGS.
The estimate is rebuilt at each step from the stored Jacobians, so it always belongs to the
current multipliers, and a rejected step teaches it as much as an accepted one.
"""

from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Float

from diffbiot.optimize import qp
from diffbiot.optimize.merit import Merit, Scaled
from diffbiot.optimize.qp import PerRow, Vector
from diffbiot.optimize.region import Region
import os
E=lambda k,v: float(os.environ.get(k,v))
_MEMORY = int(E("MEM",60))
_FIRST_RADIUS = E("RAD",0.3)
_LARGEST_RADIUS = 1.0


class QuasiNewtonState(NamedTuple):
    centre: Scaled
    """The point that the model is built on."""
    steps: Float[np.ndarray, "pair variable"]
    changes: Float[np.ndarray, "pair function variable"]
    """Of the Jacobian, over those steps."""
    radius: float
    predicted: float
    cone_multipliers: PerRow
    merit: Merit
    """What the last step minimized."""
    estimate: PerRow
    """What the multiplier update gives at the model's minimum."""
    accepted: bool


def quasi_newton() -> optax.GradientTransformationExtraArgs:
    """`update` takes the extra arguments `point`, `merit` and `region`."""

    def init(params: Any) -> QuasiNewtonState:
        nothing = np.empty(0)
        centre = Scaled(*[nothing] * len(Scaled._fields))
        return QuasiNewtonState(centre, nothing, nothing, _FIRST_RADIUS, 0.0, nothing, Merit(nothing, nothing, nothing, 0.0), nothing, True)

    def update(
        updates: Any, state: Any, params: Any = None, *, point: Scaled, merit: Merit, region: Region, **_: Any
    ) -> tuple[Vector, QuasiNewtonState]:
        state = _learn(state, point, merit, region)
        centre, merit = state.centre, state.merit
        hessian = _curvature(state, merit, region)
        rows = merit.rows(centre)
        proposal = region.minimize(centre.design, qp.whiten(hessian), centre.jacobian[0], rows, state.cone_multipliers)
        step = proposal.step * min(1, state.radius / max(region.length(proposal.step), 1e-300))
        end = region.advance(centre.design, step)
        step = end - centre.design
        predicted = rows.cost(0 * step) - rows.cost(step) - centre.jacobian[0] @ step - step @ hessian @ step / 2
        predicted += region.barrier_cost(centre.design) - region.barrier_cost(end)
        if os.environ.get("DBG"): print(f"     len {region.length(proposal.step):.3g} {region.length(step):.3g} rad {state.radius:.3g} pred {predicted:.2e} cones {(proposal.cone_multipliers>0).sum()} bar {(proposal.barrier_multipliers>0).sum()}/{len(proposal.barrier_rows)} min {region.margins(end).min():.2f} lam {proposal.multipliers.round(3)} rho {merit.penalty}")
        state = state._replace(predicted=predicted, cone_multipliers=proposal.cone_multipliers, estimate=proposal.multipliers)
        return end - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def _learn(state: QuasiNewtonState, point: Scaled, merit: Merit, region: Region) -> QuasiNewtonState:
    """Judge the last step, and keep its curvature."""
    centre = state.centre
    if not len(centre.design):
        changes = np.empty((0, *point.jacobian.shape))
        return state._replace(centre=point, steps=changes[:, 0], changes=changes, cone_multipliers=region.no_cones, merit=merit)
    step = point.design - centre.design
    length = region.length(step)
    decrease = state.merit.value(centre) - state.merit.value(point)
    decrease += region.barrier_cost(centre.design) - region.barrier_cost(point.design)
    ratio = decrease / max(state.predicted, 1e-300)
    if os.environ.get("DBG"): print(f"     ratio {ratio:.2f}")
    accepted = ratio > E("ACC",0)
    if ratio < 0.1:
        radius = length / 2
    elif ratio > 0.5:
        radius = min(max(state.radius, 2 * length), _LARGEST_RADIUS)
    else:
        radius = max(length, state.radius * E("KEEP",0))
    if not np.array_equal(merit[:2], state.merit[:2]):  # the bounds moved, and so must the design
        radius = max(radius, _FIRST_RADIUS / 3)
    change = point.jacobian - centre.jacobian
    change[0] -= point.gauss_newton.T @ (point.gauss_newton @ step)
    if length > 1e-9:
        state = state._replace(
            steps=np.concatenate([state.steps, step[None]])[-_MEMORY:],
            changes=np.concatenate([state.changes, change[None]])[-_MEMORY:],
        )
    if accepted:
        state, merit = state._replace(centre=point), merit._replace(multipliers=state.estimate)
    return state._replace(radius=radius, merit=merit, accepted=accepted)


def _curvature(state: QuasiNewtonState, merit: Merit, region: Region) -> np.ndarray:
    """Powell's damped BFGS, started from a multiple of the region's metric."""
    weights = np.concatenate([[1], -merit.multipliers])
    steps, changes = state.steps, np.einsum("f,pfv->pv", weights, state.changes)
    known = state.centre.gauss_newton.T @ state.centre.gauss_newton
    scale = 1 / _FIRST_RADIUS
    if len(steps):
        k = int(E("REC",5))
        lengths = np.linalg.norm(steps @ region.metric @ region.whitening, axis=1)
        sizes = np.linalg.norm(changes @ region.whitening, axis=1) / lengths
        rayleigh = np.abs(np.sum(steps * changes, axis=1)) / lengths**2
        th = E("TH", 0.5)
        scale = E("SC",1) * np.exp(np.mean(np.log((sizes**th * rayleigh**(1-th))[-k:] + 1e-8)))
    images = scale * steps @ region.metric
    gains, losses = np.zeros_like(steps), np.zeros_like(steps)
    for i, (step, change) in enumerate(zip(steps, changes, strict=True)):
        image = images[i] + (gains[:i] @ step) @ gains[:i] - (losses[:i] @ step) @ losses[:i]
        assumed, seen = step @ image, step @ change
        d = E("DAMP",0.2)
        if seen < d * assumed:
            share = (1-d) * assumed / (assumed - seen)
            change = share * change + (1 - share) * image
        gains[i], losses[i] = change / np.sqrt(step @ change), image / np.sqrt(assumed)
    return (1 + 1e-4) * scale * region.metric + known + gains.T @ gains - losses.T @ losses

"""The designs that may be evaluated: within the space's inequalities, with a valid mesh, and at
the cell's volume.

None of these conditions needs a solve, so they hold at every design that is evaluated.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import eigvalsh

from diffbiot.design import qp
from diffbiot.design.barrier import Barrier, Margins
from diffbiot.design.qp import LinearConstraints, PerRow, Vector
from diffbiot.design.space import DesignSpace
from diffbiot.errors import warn
from diffbiot.geometry.mirrors import Mirror

_BARRIER_PENALTY = 0.1
_LEAST_MARGIN = -0.75
_MOST_BARRIER_ROWS = 128  # that one round adds
_ROUNDS = 4
_STRAIN_SHARE = 0.005  # of the shape metric
_INSIDE = 1e-10  # keeps rounding from breaking an inequality


class Proposal(NamedTuple):
    """A step and its multipliers, which also start the active set of the next program."""

    step: Vector
    multipliers: PerRow
    """Of the caller's constraints."""
    space_multipliers: PerRow
    """Of the design space's inequalities."""
    barrier_rows: Int[np.ndarray, " row"]
    """The barrier's margins that are active."""
    barrier_multipliers: PerRow
    barrier_force: Vector
    """The sum of those margins' gradients times their multipliers."""


class Metric(NamedTuple):
    """A positive definite matrix that measures steps."""

    matrix: Float[np.ndarray, "variable variable"]
    whitening: Float[np.ndarray, "variable free"]


class FeasibleSet:
    """The admissible designs of a space, and the steps between them.

    Args:
        held: Marks variables that stay at zero.
        mirrors: Some that every design keeps. The barrier then measures one sector of the mesh.
    """

    def __init__(
        self,
        space: DesignSpace,
        keep_volume: bool,
        held: Bool[np.ndarray, " variable"] | None = None,
        mirrors: tuple[Mirror, ...] = (),
    ) -> None:
        self._free = np.arange(space.size) if held is None else np.flatnonzero(~held)
        self.space, self.barrier = space, Barrier(space, mirrors)
        self._penalty = _BARRIER_PENALTY * 2 ** len(mirrors)
        # A space with a fixed lattice keeps the volume by itself.
        self.keep_volume = keep_volume and bool(space.volume_slope(np.zeros(space.size)).any())
        if keep_volume and (warning := space.volume_warning()):
            warn(warning)
        # Each look-up of an Equinox module's method takes longer than these take to run.
        self._volume, self._volume_slope = space.volume, space.volume_slope
        self._dilation, self._slopes = space.dilation, self.barrier.slopes
        self._inequalities = space.inequalities()
        self.metric = space.metric()
        self.whitening = self.whiten(self.metric)
        self._known_margins: dict[bytes, Margins] = {}

    @cached_property
    def shape_metric(self) -> Metric:
        """The wall's squared motion along its normal, plus a little of the space's metric.

        A cell's coefficients depend on its shape, and not on where the mesh lies in that shape. So
        their curvature is about a multiple of this, and all but zero in most directions.
        """
        motion = self.space.wall_motion()
        wall = motion.T @ motion
        last = (len(wall) - 1,) * 2
        greatest = eigvalsh(wall, self.metric, subset_by_index=last, check_finite=False)[0]
        matrix = wall / max(greatest, 1e-12) + _STRAIN_SHARE * self.metric
        return Metric(matrix, self.whiten(matrix))

    def whiten(self, hessian: np.ndarray) -> Float[np.ndarray, "variable free"]:
        """The matrix W with Wᵀ H W = I whose columns span the steps that may be taken."""
        if len(self._free) == len(hessian):
            return qp.whiten(hessian)
        whitening = np.zeros((len(hessian), len(self._free)))
        whitening[self._free] = qp.whiten(hessian[np.ix_(self._free, self._free)])
        return whitening

    def length(self, step: Vector) -> float:
        """In the space's metric: about the root mean square of the displacement gradient."""
        return float(np.sqrt(step @ self.metric @ step))

    def slack(self, design: Vector) -> PerRow:
        return self._inequalities.matrix @ design + self._inequalities.at_rest

    def along(self, design: Vector, jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian when each step is followed by the dilation that restores the volume."""
        if not self.keep_volume:
            return jacobian
        return jacobian - np.outer(jacobian @ self._dilation(design), self._volume_slope(design))

    def margins(self, design: Vector) -> Margins:
        design = design.round(12)  # One design is often reached in two ways that round differently.
        key = design.tobytes()
        margins = self._known_margins.pop(key, None)
        self._known_margins[key] = self.barrier.margins(design) if margins is None else margins
        if len(self._known_margins) > _ROUNDS + 2:
            del self._known_margins[next(iter(self._known_margins))]
        return self._known_margins[key]

    def barrier_cost(self, design: Vector) -> float:
        return self._penalty / 2 * float(np.sum(self.margins(design).values.clip(max=0) ** 2))

    def barrier_change(self, end: Vector, proposal: Proposal) -> Vector:
        """How the barrier's gradient changed over a step, at that step's multipliers."""
        slopes = self._slopes(end, proposal.barrier_rows)
        return proposal.barrier_force - proposal.barrier_multipliers @ slopes

    def settle(self, design: Vector) -> Vector:
        """Restore the volume exactly, and the inequalities if that or rounding broke them."""
        for _ in range(50):
            if self.keep_volume and abs((volume := self._volume(design)) - 1) > 1e-14:
                design = design + 3 * (abs(volume) ** (-1 / 3) - 1) * self._dilation(design)
            slack = self.slack(design)
            if slack.min(initial=0) >= 0 and self._has_volume(design):
                break
            crossed = slack < 0  # move towards the reference design, which is well inside
            rest = self._inequalities.at_rest[crossed]
            design = design * np.min((rest - _INSIDE) / (rest - slack[crossed]), initial=1)
        return design

    def is_admissible(self, design: Vector) -> bool:
        is_inside = self.slack(design).min(initial=0) >= 0 and self._has_volume(design)
        return bool(is_inside and self.margins(design).values.min(initial=0) > _LEAST_MARGIN)

    def advance(self, design: Vector, step: Vector) -> Vector:
        """The end of the step, shortened until the mesh is valid there."""
        for _ in range(40):
            if self.is_admissible(trial := self.settle(design + step)):
                return trial
            step = 0.7 * step
        return design

    def minimize(
        self,
        design: Vector,
        whitening: np.ndarray,
        gradient: Vector,
        rows: LinearConstraints,
        guess: Proposal | None = None,
        *,
        reach: float = np.inf,
    ) -> Proposal:
        """Minimize a quadratic model, plus the penalties of the caller's `rows` and the barrier.

        The barrier is linearized. If the step is shorter than `reach`, the barrier is measured at
        its end, and the step is found again with that knowledge. `guess` starts the active set.
        """
        guess = guess or self.no_proposal(len(rows.lower))
        ahead, step = self.margins(design), 0 * design
        watched, slopes = guess.barrier_rows, self._slopes(design, guess.barrier_rows)
        duals = [guess.multipliers, guess.space_multipliers, guess.barrier_multipliers]
        for _ in range(_ROUNDS):
            added = _lowest(ahead, watched)
            watched = np.concatenate([watched, added])
            slopes = np.vstack([slopes, self._slopes(design, added)])
            duals[2] = np.pad(duals[2], (0, len(added)))
            margins = self.barrier.chosen(ahead, watched) if len(watched) else np.empty(0)
            barrier = _at_least(slopes, slopes @ step - margins, self._penalty)
            step, duals = self._solve(design, whitening, gradient, rows, barrier, duals)
            if self.length(step) >= reach:
                break
            end = self.settle(design + step)
            gain = rows.cost(0 * step) - rows.cost(step) - gradient @ step
            unforeseen = self.barrier_cost(end) - barrier.cost(step)
            if unforeseen <= 0.1 * abs(gain) and self.is_admissible(end):
                break
            ahead = self.margins(end)
        active = duals[2] > 0
        return Proposal(
            step, duals[0], duals[1], watched[active], duals[2][active], duals[2] @ slopes
        )

    def no_proposal(self, rows: int) -> Proposal:
        none, still = np.empty(0, dtype=int), np.zeros(self.space.size)
        return Proposal(
            still, np.zeros(rows), 0 * self._inequalities.at_rest, none, 0.0 * none, still
        )

    def _has_volume(self, design: Vector) -> bool:
        return not self.keep_volume or abs(self._volume(design) - 1) < 1e-12

    def _solve(
        self,
        design: Vector,
        whitening: np.ndarray,
        gradient: Vector,
        rows: LinearConstraints,
        barrier: LinearConstraints,
        duals: list[PerRow],
    ) -> tuple[Vector, list[PerRow]]:
        """Most inequalities are far away, so they join the program only once a step nears them."""
        volume = self._volume_slope(design)[None][: self.keep_volume]
        same = np.zeros(len(volume))
        slack, (row_duals, space_duals, barrier_duals) = self.slack(design) - _INSIDE, duals
        near = (space_duals > 0) | (slack < self._inequalities.near)
        while True:
            groups = [
                LinearConstraints(volume, same, same),
                rows,
                _at_least(self._inequalities.matrix[near], -slack[near]),
                barrier,
            ]
            step, (_, row_duals, near_duals, barrier_duals) = qp.solve(
                whitening, gradient, groups, [same, row_duals, space_duals[near], barrier_duals]
            )
            space_duals, after = np.zeros(len(slack)), slack + self._inequalities.matrix @ step
            space_duals[near] = near_duals
            if not (after[~near] < 0).any():
                return step, [row_duals, space_duals, barrier_duals]
            near |= after < self._inequalities.near


def _at_least(matrix: Any, lower: PerRow, penalty: float = np.inf) -> LinearConstraints:
    return LinearConstraints(matrix, lower, np.full(len(lower), np.inf), penalty)


def _lowest(margins: Margins, known: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    rows = margins.rows[np.argsort(margins.values, kind="stable")]
    return rows[~np.isin(rows, known)][:_MOST_BARRIER_ROWS]

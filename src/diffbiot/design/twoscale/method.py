"""The method for a part: a trust-region step that splits into one small problem per subdomain.

With f the compliance and h the flux's miss, both scaled, the merit is the augmented Lagrangian
f + λ h + ½ ρ h². Its model has h linearized and a curvature for each subdomain. At the model's
minimum each subdomain minimizes its own share of f + Λ h, where Λ = λ + ρ (h + ∇h·step). That is
one monotone equation for Λ, and Λ is all that ties the local problems together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from diffbiot.design.driver import EvaluatedDesign, Failure, Method, State, attempt
from diffbiot.design.feasible_set import FeasibleSet, Proposal
from diffbiot.design.merit import Merit, Scaled, Scaling
from diffbiot.design.qp import LinearConstraints, Vector
from diffbiot.design.quasi_newton import (
    FIRST_RADIUS,
    Pairs,
    QuadraticModel,
    curvature,
    next_radius,
    trust_step,
)
from diffbiot.design.twoscale.grading import Grading
from diffbiot.design.twoscale.subdomains import Designs
from diffbiot.errors import SolverError

_PENALTY = 30.0
_RESTORING_PENALTY = 1e8  # leaves no miss in the model
_RESTORING_CURVATURE = 100.0  # so high that a step changes the flux and little else
_LARGEST_MULTIPLIER = 100.0  # beyond it the compliance no longer counts, and Λ crushes the barrier
_MEMORY = 40
_FIRST_RESPONSE = 0.1
_HALVINGS = 6
_MOST_TRIES = 8
_WINDOW = 5  # accepted steps, over which progress is judged


class LocalStep(NamedTuple):
    step: Vector
    image: Vector
    """The model's Hessian times the step."""
    proposal: Proposal
    failure: str = ""
    """Why the step is zero, if its quadratic program failed."""


def local_step(
    feasible: FeasibleSet,
    design: Vector,
    gradient: Vector,
    memory: tuple[Pairs, Pairs] | None,
    rows: LinearConstraints,
    guess: Proposal,
    radius: float,
) -> LocalStep:
    """Minimize one subdomain's model within the trust radius.

    Args:
        memory: Earlier steps and their changes of gradient. None asks for a restoring step.
    """
    if memory is None:
        hessian = _RESTORING_CURVATURE * feasible.metric
    else:
        hessian = curvature(*memory, feasible)
    guess = guess._replace(multipliers=np.zeros(len(rows.lower)))
    model = QuadraticModel(design, gradient, hessian, rows)
    trial = attempt(trust_step, model, feasible, radius, guess)
    if isinstance(trial, Failure):  # This subdomain waits, and the others go on.
        still = np.zeros_like(design)
        return LocalStep(still, still, feasible.no_proposal(len(rows.lower)), trial.reason)
    return LocalStep(trial.end - design, hessian @ (trial.end - design), trial.proposal)


class JointStep(NamedTuple):
    """The local steps of all subdomains at one Λ."""

    multiplier: float
    """Λ."""
    steps: Designs
    images: Designs
    proposals: list[Proposal]
    response: float
    """By how much the linearized miss falls when Λ rises by 1."""
    failure: str = ""
    """That of a local step, if one failed."""


def balanced_step(
    solve_all: Callable[[float, list[Proposal]], list[LocalStep]],
    multiplier: float,
    penalty: float,
    miss: float,
    miss_slopes: Designs,
    last: JointStep,
) -> JointStep:
    """Find Λ by the secant method, given λ, ρ, h and ∇h.

    `solve_all(Λ, guesses)` solves every local problem. Once Λ is closely bracketed, a mixture of
    the two steps meets its equation exactly. The cones are convex, so the mixture lies in them.
    """

    def tried(guess: float, before: JointStep) -> JointStep:
        steps, images, proposals, failures = zip(*solve_all(guess, before.proposals), strict=True)
        steps, images = np.array(steps), np.array(images)
        return JointStep(guess, steps, images, list(proposals), before.response, max(failures))

    def excess(step: JointStep) -> float:
        left = miss + np.vdot(miss_slopes, step.steps)
        return float(multiplier + penalty * left - step.multiplier)

    step, sides = tried(multiplier, last), {}
    for tries in range(1, _MOST_TRIES + 1):
        sides[excess(step) > 0] = step
        if len(sides) == 2:
            low, high = sides[True], sides[False]
            share = excess(low) / (excess(low) - excess(high))
            mixed = _mixture(low, high, share, miss_slopes)
            width = high.multiplier - low.multiplier
            is_close = width * min(share, 1 - share) < 0.05 * max(abs(mixed.multiplier), 0.1)
            if is_close or tries == _MOST_TRIES:
                return mixed
            guess = mixed.multiplier
        elif excess(step) == 0 or tries == _MOST_TRIES:
            break
        else:  # aim a little too far, and further each time, to have Λ on both sides soon
            reach = 1.3 * 3 ** (tries - 1)
            guess = step.multiplier + excess(step) / (1 + penalty * step.response / reach)
        guess = float(np.clip(guess, -_LARGEST_MULTIPLIER, _LARGEST_MULTIPLIER))
        if guess == step.multiplier:
            break
        step = tried(guess, step)
    return step


def _mixture(low: JointStep, high: JointStep, share: float, miss_slopes: Designs) -> JointStep:
    width, change = high.multiplier - low.multiplier, high.steps - low.steps
    return JointStep(
        multiplier=low.multiplier + share * width,
        steps=low.steps + share * change,
        images=low.images + share * (high.images - low.images),
        proposals=(high if share > 0.5 else low).proposals,
        response=max(-float(np.vdot(miss_slopes, change)) / width, 1e-4),
        failure=low.failure or high.failure,
    )


class DecomposedState(NamedTuple):
    multiplier: float
    """λ."""
    step: JointStep
    """The last that was proposed."""
    predicted: float
    """The decrease of the merit that the model predicts for the trial."""
    radius: float
    steps: Float[np.ndarray, "pair design variable"]
    changes: Float[np.ndarray, "pair 2 design variable"]
    """Of the gradients over those steps, for a unit share of the volume."""


class Decomposed(Method):
    """Minimizes the compliance at a target flux. `State.gaps` is the finer mesh's flux ratio.

    Args:
        workers: The `CellWorkers` that solve the local problems.
        shares: Each design's fraction of the part's volume. Local problems are divided by it, so
            that equal designs take the steps that a single one would.
        grading: Of the structure between the designs, if there is one.
        tolerance: The relative gain below which a few steps count as no progress.
    """

    def __init__(
        self,
        workers: Any,
        feasible: FeasibleSet,
        shares: Float[np.ndarray, " design"],
        grading: Grading | None,
        scaling: Scaling,
        target: float,
        tolerance: float,
    ) -> None:
        self._workers, self.feasible = workers, feasible
        self._shares, self._grading = shares, grading
        self._scaling, self._target, self._tolerance = scaling, target, tolerance

    def init(self, design: Designs, previous: DecomposedState | None = None) -> DecomposedState:
        multiplier = previous.multiplier if previous else 0.0
        proposals = [self.feasible.no_proposal(0)] * len(design)
        still = JointStep(multiplier, 0 * design, 0 * design, proposals, _FIRST_RESPONSE)
        steps, changes = np.empty((0, *design.shape)), np.empty((0, 2, *design.shape))
        return DecomposedState(multiplier, still, 0.0, FIRST_RADIUS / 2, steps, changes)

    def step(self, state: State, evaluated: EvaluatedDesign | None) -> State:
        if evaluated is None:
            state = self.retreat(state)
        elif evaluated is not state.current:
            state = self._judged(state, evaluated)
        return self._proposed(state)

    def terminate(self, state: State) -> str | None:
        own, history = state.method, state.history[state.since :]
        recent = history[history["accepted"]][-_WINDOW - 1 :]
        unit = self._scaling.sizes[0]  # the compliance that is 1 when scaled
        negligible = self._tolerance * max(abs(recent["compliance"][-1]), 0.1 * unit)
        is_near = self.relative_miss(state) < 0.01
        # A subdomain without a step makes no progress, but it need not be optimal.
        settled = "stalled" if own.step.failure else "converged"
        if len(recent) > _WINDOW:
            misses = self.misses(state.gaps * recent["flux"])
            lagrangians = recent["compliance"] + unit * own.multiplier * misses
            if is_near and np.ptp(lagrangians) <= negligible:
                return settled
            is_hopeless = abs(own.multiplier) > _LARGEST_MULTIPLIER / 2
            if is_hopeless and np.ptp(misses) < 0.01 * abs(misses[-1]):
                return "stalled"
        is_free = 0 < self._lengths(own.step.steps).max() < own.radius / 4
        if is_near and is_free and abs(own.predicted) * unit < 0.01 * negligible:
            return settled
        return "stalled" if own.radius < 1e-5 else None

    def restore(self, state: State) -> State:
        """Propose Newton's step for the flux, with the designs otherwise all but still."""
        last = state.method.step._replace(response=_FIRST_RESPONSE / 30)
        step, state = self._balanced(state, _RESTORING_PENALTY, [None] * len(self._shares), last)
        return state._replace(trial=self._admissible(state.current.design, step.steps)[0])

    def retreat(self, state: State) -> State:
        """Shrink the trust radius, after a trial that was of no use."""
        length = self._lengths(state.trial - state.current.design).max()
        return state._replace(method=state.method._replace(radius=float(max(length / 3, 1e-9))))

    def misses(self, fluxes: Any) -> np.ndarray:
        """h: the scaled flux less the scaled target."""
        return self._scaling.constraints(fluxes) - self._scaling.constraints(self._target)

    def relative_miss(self, state: State) -> float:
        """Of the current design's flux, as the finer mesh is expected to give it."""
        _, flux = state.current.values
        return abs(state.gaps * flux / self._target - 1)

    def price(self, state: State) -> float:
        """Λ, in units of compliance per flux."""
        of_compliance, of_flux = self._scaling.slopes(state.current.values * [1, state.gaps])
        return float(state.method.multiplier * of_flux / of_compliance)

    def _scaled(self, evaluated: EvaluatedDesign, gap: float) -> Scaled:
        """Its values are f and h."""
        factors = np.array([1, gap])
        values, jacobian = factors * evaluated.values, factors[:, None, None] * evaluated.jacobian
        point = self._scaling.apply(evaluated.design, values, jacobian)
        return point._replace(
            values=point.values - np.r_[0, self._scaling.constraints(self._target)]
        )

    def _merit(self, own: DecomposedState, values: np.ndarray, designs: Designs) -> float:
        """With the cost of the barriers, which is known without a solve."""
        merit = Merit(np.zeros(1), np.zeros(1), -np.array([own.multiplier]), _PENALTY)
        barriers = float(self._shares @ [self.feasible.barrier_cost(one) for one in designs])
        barriers += self._grading.cost(designs) if self._grading else 0
        return merit.value(values) + barriers

    def _judged(self, state: State, evaluated: EvaluatedDesign) -> State:
        """Learn from the evaluated trial, and accept it if it lowers the merit."""
        own = state.method
        centre, trial = (self._scaled(one, state.gaps) for one in (state.current, evaluated))
        before, after = (self._merit(own, one.values, one.design) for one in (centre, trial))
        moves = trial.design - centre.design
        changes = (trial.jacobian - centre.jacobian) / self._shares[:, None]
        ends = zip(trial.design, own.step.proposals, strict=True)
        changes[0] += [self.feasible.barrier_change(*end) for end in ends]
        length = self._lengths(moves).max()
        is_better = bool(after < before + 1e-10)
        # Where the trust radius keeps the flux out of reach, Λ says little of the multiplier.
        most = max(abs(own.multiplier), 1.0) * is_better
        change = np.clip(own.step.multiplier - own.multiplier, -most, most)
        own = own._replace(
            multiplier=float(own.multiplier + change),
            radius=float(next_radius(own.radius, length, before - after, own.predicted)),
            steps=np.concatenate([own.steps, moves[None]])[-_MEMORY:],
            changes=np.concatenate([own.changes, changes[None]])[-_MEMORY:],
        )
        return state._replace(method=own, current=evaluated if is_better else state.current)

    def _proposed(self, state: State) -> State:
        """Find the next trial. A step that the barriers spoil is shortened."""
        own, centre = state.method, self._scaled(state.current, state.gaps)
        step, state = self._balanced(state, _PENALTY, self._memories(own), own.step)
        trial, predicted = centre.design, 0.0
        before = self._merit(own, centre.values, centre.design)
        for fraction in 0.5 ** np.arange(_HALVINGS):
            trial, lengths = self._admissible(centre.design, fraction * step.steps)
            moves = trial - centre.design
            values = centre.values + np.tensordot(centre.jacobian, moves)
            values[0] += self._shares @ np.sum(moves * step.images * fraction * lengths, axis=1) / 2
            predicted = before - self._merit(own, values, trial)
            if predicted >= 0:
                break
        own = own._replace(step=step, predicted=float(predicted))
        return state._replace(trial=trial, method=own)

    def _balanced(
        self, state: State, penalty: float, memories: list, last: JointStep
    ) -> tuple[JointStep, State]:
        own, centre = state.method, self._scaled(state.current, state.gaps)
        (_, miss), (slopes, miss_slopes) = centre.values, centre.jacobian
        rows = [LinearConstraints.none(self.feasible.space.size)] * len(self._shares)
        rows = self._grading.rows(centre.design) if self._grading else rows

        def solve_all(multiplier: float, guesses: list[Proposal]) -> list[LocalStep]:
            gradients = (slopes + multiplier * miss_slopes) / self._shares[:, None]
            jobs = zip(centre.design, gradients, memories, rows, guesses, strict=True)
            return self._workers.map("step", ((*job, own.radius) for job in jobs))

        step = balanced_step(solve_all, own.multiplier, penalty, miss, miss_slopes, last)
        if step.failure and not step.steps.any():
            raise SolverError(step.failure)
        if step.failure:
            text = f"A subdomain missed a step, while the others went on. {step.failure}"
            state = state.with_warning(text)
        return step, state

    def _memories(self, own: DecomposedState) -> list:
        """Each design's pairs for BFGS, without those in which it hardly moved. There its gradient
        changed only because the other designs did."""
        changes = own.changes[:, 0] + own.multiplier * own.changes[:, 1]
        lengths = self._lengths(own.steps)
        has_moved = lengths > np.maximum(0.1 * lengths @ self._shares, 1e-7)[:, None]
        return [(own.steps[some, i], changes[some, i]) for i, some in enumerate(has_moved.T)]

    def _admissible(self, designs: Designs, steps: Designs) -> tuple[Designs, np.ndarray]:
        """The steps' ends, and the fraction of each that the structure allows."""
        lengths, trial = np.ones((len(designs), 1)), designs
        for halving in range(_HALVINGS + len(designs) + 1):
            pairs = zip(designs, lengths * steps, strict=True)
            trial = np.array([self.feasible.advance(*pair) for pair in pairs])
            if not self._grading or not (flawed := self._grading.flawed(trial)).any():
                break
            lengths[flawed] *= 0.5 * (halving < _HALVINGS)
        return trial, lengths

    def _lengths(self, steps: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(steps @ self.feasible.metric * steps, axis=-1))

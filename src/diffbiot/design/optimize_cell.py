"""The design of one cell: its spaces from coarse to fine, the finer mesh, and its result."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import optax
from jax.typing import ArrayLike

from diffbiot import checks
from diffbiot.design import checkpoint as checkpoints
from diffbiot.design import verdict
from diffbiot.design.corrections import Corrections, Findings, exact_values
from diffbiot.design.driver import EvaluatedDesign, Failure, Options, Search, State, attempt, drive
from diffbiot.design.evaluator import (
    SOLVES,
    Measured,
    completed,
    unsolved_warning,
)
from diffbiot.design.feasible_set import FeasibleSet
from diffbiot.design.finer import FinerHomogenizer
from diffbiot.design.lagrangian import AugmentedLagrangian, projected
from diffbiot.design.local import evaluator_for, reads_fields
from diffbiot.design.merit import Scaling
from diffbiot.design.problem import (
    PROMISED,
    Bounds,
    Problem,
    constraint_rows,
)
from diffbiot.design.qp import PerRow, Vector
from diffbiot.design.quasi_newton import quasi_newton
from diffbiot.design.result import Evaluation, Result
from diffbiot.design.space import DesignSpace, as_space
from diffbiot.errors import InputError, warn
from diffbiot.files import PathLike
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.spline_box import SplineBox
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.homogenizer import Homogenizer, on_sector
from diffbiot.run.ahead import meanwhile
from diffbiot.run.checkpoint import Archive, Identity, Near, checkpoint_path, flatten
from diffbiot.run.progress import Progress

_MOST_CORRECTIONS = 6
_MOST_PEAK_CORRECTIONS = 12
_PEAK_PATIENCE = 6  # evaluations
_RESTORING_STEPS = 3


def optimize_cell(
    problem: Problem,
    homogenize: Homogenizer,
    box: SplineBox | DesignSpace,
    *,
    start: ArrayLike | None = None,
    max_evaluations: int = 500,
    tolerance: float = 1e-3,
    inner: optax.GradientTransformation | None = None,
    gradients: Literal["automatic", "formulas"] | str = "automatic",
    verify: bool = True,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    resume: bool = False,
) -> Result:
    """Find the best shape of a cell in a spline box, by an augmented Lagrangian.

    Every design that is evaluated lies in the box's injectivity cones and has a valid mesh.

    Args:
        start: A design to start from. Without one, a box with an even number of segments above 3
            starts from the optimum of a box with half as many.
        max_evaluations: The most solves of the cell problems, the finer mesh's aside.
        tolerance: On the KKT measure, and on the gain of the last steps. Both are relative to the
            objective's first gradient.
        inner: An optax transformation, such as `optax.adam(0.003)`, whose steps are projected on
            the cones. The default is a quasi-Newton method that needs far fewer evaluations.
        gradients: By automatic differentiation, or by the hand-derived formulas.
        verify: Solve again on a finer mesh, and correct the bounds and the targets by it.
        seed: Of the small random step that breaks the initial symmetry.
        progress: Show a progress bar: in a notebook, or else on standard error.
        checkpoint: A file that is rewritten after an evaluation, at most once a second.
        resume: Continue from that file, if it exists.

    Returns:
        The best design that was found, also after a failure or an interruption (Ctrl-C, or a
        notebook's stop button). Its `outcome` says how the run ended.
    """
    if not isinstance(problem, Problem) or not isinstance(homogenize, Homogenizer):
        raise InputError(
            "optimize_cell takes a Problem, a Homogenizer and a SplineBox, in that order."
        )
    checks.untraced("optimize_cell", (homogenize, box))
    space, path = as_space(box), checkpoint_path(checkpoint, resume)
    options = Options(
        max_evaluations=max_evaluations, tolerance=tolerance, verify=verify, seed=seed
    )
    homogenize = checkpoints.as_begun(homogenize, space.reference, path)
    result = drive(
        lambda: CellSearch(problem, homogenize, space, options, start, inner, gradients),
        options.max_evaluations,
        path,
        progress,
    )
    if result.outcome == "interrupted" and not path:
        # A notebook's later cells run on, and a loop over problems goes to its next.
        warn(
            "Interrupted: the result is the best design so far. To go on from it, give "
            "start=result.design."
        )
    return result


class CellSearch(Search[AugmentedLagrangian, Result]):
    """Each stage searches one design space, and starts from the optimum of the coarser one before.

    `corrections.py` says how its bounds and targets are shifted. The arguments are those of
    `optimize_cell`.
    """

    columns = ("objective", "violation", "optimality")

    def __init__(
        self,
        problem: Problem,
        homogenize: Homogenizer,
        space: DesignSpace,
        options: Options,
        start: ArrayLike | None = None,
        inner: optax.GradientTransformation | None = None,
        gradients: str = "automatic",
    ) -> None:
        super().__init__(options)
        self._gradients = checks.choice("gradients", gradients, SOLVES)
        # The formulas and the local fields are written for the whole cell.
        mirrors = space.mirrors() if self._gradients == "automatic" else ()
        if mirrors and not reads_fields(problem, homogenize, space.reference):
            homogenize = on_sector(homogenize, space.reference, mirrors)
        self._problem, self._homogenize = problem, homogenize
        self._spaces = [space]
        while start is None and (coarser := self._spaces[0].coarser()):
            self._spaces.insert(0, coarser)
        is_newton = inner is None
        inner = quasi_newton() if is_newton else projected(inner, self._spaces[0].size)
        self._finer = FinerHomogenizer(homogenize, space.reference) if options.verify else None
        self._last_verified: tuple[np.ndarray, Measured | Failure] | None = None
        sets = [FeasibleSet(own, problem.keep_volume, mirrors=mirrors) for own in self._spaces]

        design = np.zeros(sets[0].space.size) if start is None else _admitted(start, sets[0])
        self._initial_cell = sets[0].space(design)
        # Compiling leaves a core idle. The steps do not, and their times must stay their own.
        with meanwhile(self._finer.preparation(self._initial_cell) if self._finer else []):
            self._evaluator = evaluator_for(problem, homogenize, space.reference, self._gradients)
            initial, warm_start = self._evaluator.first(sets[0].space, design)
        self._initial = initial
        self._initial_coefficients = self._all_coefficients(initial, self._initial_cell)

        self._names, lower, upper = constraint_rows(problem, self._evaluator.shapes)
        slopes, targets = _slopes(sets[0], design, initial.jacobian), self._evaluator.targets
        if problem.match:  # A start that meets the targets has no gradient to scale by.
            least = targets.least_slope(_slopes(sets[0], design, initial.coefficient_jacobian))
            slopes[0] = max(slopes[0], least)
        self._scaling = Scaling.at(
            initial.values, slopes, lower, upper, problem.maximize is not None
        )
        self._bounds = Bounds(lower, upper, self._scaling.sizes[1:])
        corrections = Corrections(self._bounds, targets, initial)
        self._corrections = corrections
        self._is_correctable = options.verify and bool(self._names or problem.match)
        tolerances = [10 * options.tolerance] * (len(sets) - 1) + [options.tolerance]
        self.methods = [
            AugmentedLagrangian(feasible, self._scaling, corrections, inner, tolerance, is_newton)
            for feasible, tolerance in zip(sets, tolerances, strict=True)
        ]
        smoothing = corrections.smoothing_at(initial) if self._evaluator.smooths else None
        findings = Findings(self._in_last_space(0, initial), corrections=0, smoothing=smoothing)
        gaps = np.zeros(len(exact_values(initial)) - 1)
        self.first = self.begin(initial, gaps, findings, warm_start)

    def solve(self, state: State, design: Vector) -> tuple[EvaluatedDesign, Any]:
        space = self._spaces[state.stage]
        evaluated, start = self._evaluator(space, design, state.warm_start, state.method.optimality)
        return self._corrections.scored(state, evaluated), start

    def figures(self, state: State, evaluated: EvaluatedDesign | None) -> dict[str, float]:
        figures = {"optimality": state.method.optimality}
        if evaluated:
            figures["objective"] = self._corrections.objective(state, evaluated)
            figures["violation"] = self._working_bounds(state).violation(self._bounded(evaluated))
        return figures

    def record(self, state: State, evaluated: EvaluatedDesign | None, accepted: bool) -> State:
        state = self._with_best(state, evaluated) if evaluated else state
        if accepted and (smoothing := self._corrections.followed(state)) is not None:
            findings = state.findings._replace(smoothing=smoothing)
            state = self._revised(state._replace(findings=findings))
        state = super().record(state, evaluated, accepted)
        if accepted and self._has_stale_gaps(state):
            state = self._corrected(state, self._spaces[-1], state.current)
        return state

    def is_spent(self, state: State) -> bool:
        budget = self.options.max_evaluations
        reserve = min(_RESTORING_STEPS, budget // 3) if self._names or self._is_correctable else 0
        return len(state.history) >= budget - reserve

    def conclude(self, state: State, ending: str) -> Iterator[State]:
        best, is_last = state.findings.best, state.stage == len(self.methods) - 1
        if ending == "stalled" and not (state.is_stuck or state.failure):
            ending = ending if self._holds(state, best) else "infeasible"
        is_done = is_last and ending in ("converged", "stalled") and not state.is_stuck
        if not is_last or (is_done and self._fails_on_finer_mesh(state)):
            if not self.is_spent(state):
                yield (
                    self._corrected(state, self._spaces[-1], best)
                    if is_last
                    else self._in_next_space(state, ending)
                )
                return
            ending = "max_evaluations"
        if (self._names or self._is_correctable) and ending != "infeasible":
            for state in self._restored(state, ending):  # noqa: B020
                yield state
        activity = "verifying on a finer mesh" if self._finer else ""
        yield state._replace(outcome=ending, activity=activity)

    def show(self, bar: Progress, state: State) -> None:
        row = state.history[state.history["accepted"]][-1]
        note = "objective {:.6g}, violation {:.1e}, KKT {:.1e}".format(*row[list(self.columns)])
        bar.update(len(state.history), stage=state.activity or "optimizing", note=note)

    def identity(self) -> Identity:
        """The problem's functions are known by their values and slopes at the start."""
        problem, options, initial = self._problem, self.options, self._initial
        settings = (options.tolerance, self._gradients, options.verify, options.seed)
        along = initial.jacobian @ checkpoints.probe(len(initial.design))
        slack = np.outer([1e-7, 1e-3], np.linalg.norm(initial.jacobian, axis=1))
        return checkpoints.space_identity(self._spaces[-1]) | {
            "start": Near(initial.design, 1e-12),  # first, since it changes all that follow
            "material": checkpoints.material_identity(self._initial_coefficients),
            **checkpoints.elements_identity(self._homogenize),
            **checkpoints.added_identity(initial.coefficients),
            "bounds": Near(np.stack([self._bounds.lower, self._bounds.upper])),
            "objective or a constraint": Near(
                np.stack([initial.values, along]), slack + 1e-12 * np.abs(initial.values)
            ),
            "direction of the objective": problem.maximize is None,
            "options": repr((problem.keep_volume, *settings)),
        }

    def from_version_1(self, archive: Archive) -> Archive:
        return checkpoints.cell_from_version_1(archive, self.first)

    def upgraded(self, archive: Archive) -> Archive:
        """Matched quantities were not always stored, so two designs are solved again."""
        if not self._problem.match or "state/current.matched" in archive:
            return archive
        stages = {"current": int(archive["state/stage"]), "findings.best": -1}
        for name, stage in stages.items():
            design, start = archive[f"state/{name}.design"], self.first.warm_start
            archive |= flatten({name: self._evaluator(self._spaces[stage], design, start, 0)[0]})
        gaps = archive["state/gaps"]
        return archive | {"state/gaps": np.r_[gaps, self.first.gaps[len(gaps) :]]}

    def result(self, state: State) -> Result:
        best, space, outcome = state.findings.best, self._spaces[-1], state.outcome
        cell, bounds = space(best.design), self._bounds
        coefficients = self._all_coefficients(best, cell)
        bounded = self._bounded(best)
        holds = bounds.hold(bounded) or self._holds(state, best)
        warnings = [
            *state.warnings.tolist(),
            *unsolved_warning(coefficients, self._initial_coefficients),
        ]

        verified: dict[str, Measured] = {}
        if self._finer and outcome != "interrupted":
            for name, shape in (("design", cell), ("initial design", self._initial_cell)):
                if isinstance(found := self._verified(shape), Failure):
                    text = f"The {name} could not be verified on a finer mesh. {found.reason}"
                    warnings.append(text)
                    break
                verified[name] = found
        fine, initial_fine = verified.get("design"), verified.get("initial design")
        if fine:
            warnings += verdict.disagreement(coefficients, fine.biot)
            values = self._corrections.constraints(fine.values)
            if holds and bounds.violation(values) > PROMISED:
                warnings.append(f"On the finer mesh, {verdict.worst(self._names, bounds, values)}.")

        local = None
        if outcome != "interrupted":
            local = attempt(self._evaluator.local_fields, space, best.design, state.warm_start)
        if isinstance(local, Failure):
            warnings.append(f"The result has no local fields. {local.reason}")
            local = None
        if local:
            names = [self._problem.name, *self._names, *self._corrections.targets.names]
            warnings += dict.fromkeys(local.warnings)
            warnings += verdict.growing_peaks(names, best, fine.values) if fine else []

        compared = (state, self._initial, fine and fine.values)
        targets = verdict.target_results(self._corrections, *compared)
        optimality = self._optimality_of_best(state)
        message = verdict.message(state, self.options, optimality, targets)
        if not holds or outcome == "infeasible":
            expected = bounded + holds * state.gaps[: len(bounded)]
            worst = verdict.worst(self._names, bounds, expected)
            message += f" At the closest{', on the finer mesh' * holds}, {worst}."
        return Result(
            outcome=outcome,  # pyright: ignore[reportArgumentType]
            message=message,
            feasible=holds and outcome != "infeasible",
            name=self._problem.name,
            maximize=self._problem.maximize is not None,
            objective=float(exact_values(best)[0]),
            initial_objective=float(exact_values(self._initial)[0]),
            verified_objective=fine and float(fine.values[0]),
            initial_verified_objective=initial_fine and float(initial_fine.values[0]),
            optimality=optimality,
            constraints=verdict.constraint_results(
                self._names, self._corrections, self._scaling, *compared
            ),
            targets=targets,
            fields=verdict.field_results(local, fine) if local else (),
            cell=cell,
            initial_cell=self._initial_cell,
            coefficients=coefficients,
            initial_coefficients=self._initial_coefficients,
            verified=fine and fine.biot,
            initial_verified=initial_fine and initial_fine.biot,
            design=best.design,
            **space.result_fields(best.design),
            history=tuple(map(Evaluation._make, state.history[list(Evaluation._fields)].tolist())),
            warnings=tuple(warnings),
        )

    def _optimality_of_best(self, state: State) -> float:
        """The current design's KKT measure stands in if the best has no gradients in this space."""
        best, found = state.findings.best, state.method.optimality
        is_comparable = best.jacobian.shape[1] == len(best.design) == len(state.current.design)
        if is_comparable and not np.array_equal(best.design, state.current.design):
            found = attempt(self.methods[state.stage].optimality, state, best)
        return float(state.method.optimality if isinstance(found, Failure) else found)

    def _working_bounds(self, state: State) -> Bounds:
        return self._corrections.for_exact(state.gaps)

    def _bounded(self, evaluated: EvaluatedDesign) -> PerRow:
        return self._corrections.constraints(exact_values(evaluated))

    def _holds(self, state: State, evaluated: EvaluatedDesign) -> bool:
        return self._working_bounds(state).hold(self._bounded(evaluated))

    def _with_best(self, state: State, evaluated: EvaluatedDesign) -> State:
        """Prefer a design within the corrected bounds, then the given ones, then the closest."""

        def rank(candidate: EvaluatedDesign) -> tuple[int, float]:
            objective = self._corrections.objective(state, candidate)
            constraints = self._bounded(candidate)
            for grade, bounds in enumerate((self._working_bounds(state), self._bounds)):
                if bounds.hold(constraints):
                    return grade, float(self._scaling.objective(objective))
            return 2, self._working_bounds(state).violation(constraints)

        if rank(evaluated) >= rank(state.findings.best):
            return state
        best = self._in_last_space(state.stage, evaluated)
        return state._replace(findings=state.findings._replace(best=best))

    def _in_last_space(self, stage: int, evaluated: EvaluatedDesign) -> EvaluatedDesign:
        design = evaluated.design
        for coarse, fine in pairwise(self._spaces[stage:]):
            design = fine.from_coarser(coarse, design)
        return evaluated._replace(design=design)

    def _in_next_space(self, state: State, ending: str) -> State:
        """Start again from the same shape."""
        coarse, fine = self._spaces[state.stage : state.stage + 2]
        method = self.methods[state.stage + 1]
        design = method.feasible.settle(fine.from_coarser(coarse, state.current.design))
        previous = None if ending == "infeasible" else state.method
        return self.next_stage(state, method.init(design, previous), [design])

    def _restored(self, state: State, ending: str) -> Iterator[State]:
        """Spend what is left of the budget on making the current design feasible, on both meshes.

        Iterates miss the bounds by a little until they converge, so without this the best
        feasible design could be a very early one.
        """
        method, budget = self.methods[state.stage], self.options.max_evaluations
        left = min(budget - len(state.history), _RESTORING_STEPS)
        state = state._replace(activity="meeting the bounds")
        if self._finer and left and ending == "max_evaluations":
            yield (state := self._corrected(state, method.feasible.space, state.current))
            # Shifted targets take ordinary steps. The last evaluation is kept for the bounds.
            while self._problem.match and left > bool(self._names) and not state.is_stuck:
                evaluated, state = self.evaluate(state, state.trial)
                yield (state := self._take_in(state, evaluated))
                left -= 1
        latest = state.current
        for step in range(1, left + 1):
            if not latest or self._holds(state, latest):
                return
            design = attempt(method.restore, state, latest, step == left)
            if isinstance(design, Failure):
                yield state.with_warning(f"No step towards the bounds was found. {design.reason}")
                return
            latest, state = self.evaluate(state, design)
            yield (state := self.record(state, latest, accepted=latest is not None))

    def _verified(self, cell: Cell) -> Measured | Failure:
        assert self._finer
        if not self._last_verified or not np.array_equal(cell.points, self._last_verified[0]):
            found = self.untimed(self._evaluator.on_finer_mesh, self._finer, cell)
            self._last_verified = np.asarray(cell.points), found
        return self._last_verified[1]

    def _may_correct(self, state: State) -> bool:
        has_peaks = self._corrections.has_peaks(state.gaps)
        most = _MOST_PEAK_CORRECTIONS if has_peaks else _MOST_CORRECTIONS
        return self._is_correctable and state.findings.corrections < most

    def _has_stale_gaps(self, state: State) -> bool:
        """A peak's gap depends on the shape. An old one can put a bound out of reach, so it is
        measured again if the bounds are still clearly missed after some steps."""
        return (
            not state.activity
            and len(state.history) - state.since >= _PEAK_PATIENCE
            and self._corrections.has_peaks(state.gaps)
            and self._may_correct(state)
            and self._working_bounds(state).violation(self._bounded(state.current)) > PROMISED
        )

    def _fails_on_finer_mesh(self, state: State) -> bool:
        if not self._may_correct(state):
            return False
        best = state.findings.best
        fine = self._verified(self._spaces[-1](best.design))
        is_solved = isinstance(fine, Measured)
        return is_solved and self._corrections.are_outdated(state, best, fine.values)

    def _corrected(self, state: State, space: DesignSpace, evaluated: EvaluatedDesign) -> State:
        """Shift the bounds and the targets by the difference between the two meshes at a design."""
        if isinstance(fine := self._verified(space(evaluated.design)), Failure):
            text = f"The bounds could not be corrected on a finer mesh. {fine.reason}"
            return state.with_warning(text)
        state = state._replace(
            gaps=self._corrections.next_gaps(state, evaluated, fine.values),
            findings=state.findings._replace(corrections=state.findings.corrections + 1),
            since=len(state.history),
        )
        if self._corrections.has_peaks(state.gaps):
            state = state._replace(method=self.methods[state.stage].relaxed(state.method))
        state = self._revised(state)
        return self._with_best(state, state.current)

    def _revised(self, state: State) -> State:
        """Let the method choose its trial again, for the bounds and the targets as they are now."""
        state = state._replace(current=self._corrections.scored(state, state.current))
        revised = attempt(self.methods[state.stage].revise, state)
        if isinstance(revised, Failure):
            text = f"The search stopped, because no step could be computed. {revised.reason}"
            return state._replace(is_stuck=True).with_warning(text)
        return revised

    def _all_coefficients(self, evaluated: EvaluatedDesign, cell: Cell) -> Biot:
        return completed(evaluated.coefficients, self._homogenize, self._evaluator.homogenize, cell)


def _slopes(feasible: FeasibleSet, design: Vector, jacobian: np.ndarray) -> PerRow:
    """The length of each gradient, in the metric of the design space."""
    return np.linalg.norm(feasible.along(design, jacobian) @ feasible.whitening, axis=1)


def _admitted(start: ArrayLike, feasible: FeasibleSet) -> Vector:
    design, size = checks.as_array(start), feasible.space.size
    if design.shape != (size,) or design.dtype.kind not in "iuf" or not np.isfinite(design).all():
        raise InputError(f"start must be a design of {size} finite numbers.")
    if feasible.slack(design).min(initial=0) < -1e-9:
        raise InputError(
            "start is outside the injectivity cones: box.slack(start) must not be negative."
        )
    return feasible.settle(design.astype(float))

"""The design of a part: one cell everywhere, then a cell for each subdomain, then graded."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from diffbiot import checks
from diffbiot.design import checkpoint as checkpoints
from diffbiot.design.driver import (
    EvaluatedDesign,
    Failure,
    PoolError,
    Search,
    State,
    attempt,
    drive,
)
from diffbiot.design.evaluator import unsolved_warning
from diffbiot.design.merit import Scaling
from diffbiot.design.quasi_newton import FIRST_RADIUS
from diffbiot.design.twoscale.evaluator import CellWorkers, PartEvaluator, taken
from diffbiot.design.twoscale.method import Decomposed
from diffbiot.design.twoscale.problem import PartOptions, PartProblem
from diffbiot.design.twoscale.result import (
    FLUX_TOLERANCE,
    STAGES,
    PartEvaluation,
    PartResult,
    Stage,
    compliances,
)
from diffbiot.design.twoscale.structure import MOST_ELEMENTS, examine
from diffbiot.design.twoscale.subdomains import Designs
from diffbiot.errors import InputError
from diffbiot.files import PathLike
from diffbiot.geometry.spline_box import SplineBox
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.homogenize.mesh_check import AGREEMENT
from diffbiot.macro.part import Part
from diffbiot.run.checkpoint import Archive, Identity, Near, checkpoint_path
from diffbiot.run.pool import Pool, open_pool
from diffbiot.run.progress import Progress

_RESTORING_STEPS = 6
_RESTORED_TO = FLUX_TOLERANCE / 5
_CORRECTIONS = 3
_MISFIT = 0.01  # of whole cells to the part's sides and volume
_STEEP_CONTRAST = 10.0  # of the greatest permeability to the least
_UNVERIFIED = (np.nan, np.nan)
_FIGURES = ("multiplier", "compliance", "flux", "finer_compliance", "finer_flux")
_ENDED_STAGE = np.dtype([("outcome", "U16"), *((name, float) for name in _FIGURES)])


def optimize_part(
    part: Part,
    homogenize: Homogenizer,
    box: SplineBox,
    *,
    outlet: str,
    subdomains: Sequence[int] | Literal["regions", "elements"],
    flux: float | None = None,
    join: bool = True,
    max_evaluations: int = PartOptions.max_evaluations,
    tolerance: float = PartOptions.tolerance,
    verify: bool = True,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    resume: bool = False,
) -> PartResult:
    """Find the least compliance of a part at a given flux, with a cell for each subdomain.

    It first finds the best single cell, then frees the subdomains, and then optimizes the graded
    structure that interpolates them.

    Args:
        outlet: The patch through which the flux is counted.
        subdomains: How many blocks along x, y and z. Without `join`, also each of the part's
            "regions" or "elements".
        flux: Outward. By default, what the box's own cell gives.
        join: Make one structure with continuous pores. If false, the cells may change their
            lattices, at constant volume, and rotate if the box does; they will not fit together.
        max_evaluations: For each stage. Meeting the flux exactly takes a few more.
        tolerance: A stage ends when five steps together gain this fraction of the compliance.
        verify: Take the figures from a finer mesh of the cells, and meet the flux there.
        seed: Of the small random step that breaks the initial symmetry.
        workers: Solve the cells in this many processes, with Dask.
        scheduler: Or on the workers of this Dask scheduler: an address or a `Client`.
        progress: Show a progress bar: in a notebook, or else on standard error.
        checkpoint: A file that is rewritten after each evaluation.
        resume: Continue from that file, if it exists.

    Returns:
        The last design that was accepted, also after a failure or an interruption (Ctrl-C). Its
        `stages` say how each stage ended.
    """
    checks.untraced("optimize_part", (homogenize, box))
    options = PartOptions(
        outlet=outlet,
        subdomains=subdomains,
        flux=flux,
        join=bool(join),
        max_evaluations=max_evaluations,
        tolerance=tolerance,
        verify=verify,
        seed=seed,
    )
    problem = PartProblem(part, homogenize, box, options)
    path = checkpoint_path(checkpoint, resume)
    with open_pool(workers, scheduler) as pool:
        return solve_part_problem(problem, pool, path, progress)


def solve_part_problem(
    problem: PartProblem, pool: Pool, checkpoint: Path | None, progress: bool
) -> PartResult:
    """The run of `optimize_part`. It resumes from the checkpoint if that exists."""
    budget, problem = problem.options.max_evaluations, copy(problem)
    cell = problem.feasible.space.reference
    problem.homogenize = checkpoints.as_begun(problem.homogenize, cell, checkpoint)
    return drive(lambda: PartSearch(problem, pool), budget, checkpoint, progress)


class EndedStages(NamedTuple):
    stages: np.ndarray
    """A structured array with each stage's outcome and figures."""
    designs: Float[np.ndarray, "stage subdomain variable"]


class PartSearch(Search[Decomposed, PartResult]):
    """`State.gaps` is the flux with the cells' finer mesh over that with their own."""

    columns = ("compliance", "flux", "multiplier")

    def __init__(self, problem: PartProblem, pool: Pool) -> None:
        super().__init__(problem.options)
        self._problem, feasible = problem, problem.feasible
        workers = CellWorkers(problem, pool)
        self._evaluator = PartEvaluator(problem, workers)
        self._initial = initial = self._evaluator.first(np.zeros((1, feasible.space.size)))
        _, flux = initial.values
        self._target, gap = problem.target(flux), 1.0

        self._initial_on_finer_mesh, failure = _UNVERIFIED, None
        if problem.options.verify:
            fine = self.untimed(self._evaluator.on_finer_mesh, 0, initial.design)
            if isinstance(fine, Failure):
                failure = _not_verified("initial", fine)
            else:
                self._initial_on_finer_mesh, (_, fine_flux) = tuple(fine), fine
                self._target = problem.target(fine_flux)
                # A flux that all but cancels at the start says nothing of the meshes.
                gap = float(fine_flux / flux) if abs(fine_flux - flux) < abs(flux) / 2 else 1.0

        scaling = _scaling(initial, feasible.whitening, self._target)
        self.methods = [
            Decomposed(
                workers,
                feasible,
                shares=problem.shares if stage else np.ones(1),
                grading=problem.grading if stage else None,
                scaling=scaling,
                target=self._target,
                tolerance=self.options.tolerance,
            )
            for stage in range(len(problem.samplings))
        ]
        no_designs = np.empty((0, len(problem.shares), feasible.space.size))
        first = self.begin(initial, gap, EndedStages(np.empty(0, _ENDED_STAGE), no_designs), None)
        self.first = first.with_warning(failure) if failure else first

    def solve(self, state: State, design: Designs) -> tuple[EvaluatedDesign, None]:
        return self._evaluator(state.stage, design), None  # the workers keep the warm starts

    def figures(self, state: State, evaluated: EvaluatedDesign | None) -> dict[str, float]:
        compliance, flux = evaluated.values if evaluated else (np.nan, np.nan)
        price = self.methods[state.stage].price(state)
        return {"compliance": compliance, "flux": flux, "multiplier": price}

    def is_spent(self, state: State) -> bool:
        return len(state.history) - state.since >= self.options.max_evaluations

    def conclude(self, state: State, ending: str) -> Iterator[State]:
        """Meet the flux, on the finer mesh too, and go on to the next stage."""
        method, fine = self.methods[state.stage], _UNVERIFIED
        for _ in range(_CORRECTIONS):
            for state in self._restored(state):  # noqa: B020
                yield state
            if not self.options.verify:
                break
            yield (state := state._replace(activity="verifying on a finer mesh"))
            was_met = method.relative_miss(state) <= _RESTORED_TO
            found = self.untimed(self._evaluator.on_finer_mesh, state.stage, state.current.design)
            if isinstance(found, Failure):
                # The figures will be those of the cells' own mesh, so the flux must hold there.
                state = state.with_warning(_not_verified(STAGES[state.stage], found))
                state, fine = state._replace(gaps=1.0), _UNVERIFIED
                for state in self._restored(state):  # noqa: B020
                    yield state
                break
            fine, (_, fine_flux), (_, flux) = tuple(found), found, state.current.values
            state = state._replace(gaps=float(fine_flux / flux))
            if method.relative_miss(state) <= FLUX_TOLERANCE or not was_met:
                break
        is_met = method.relative_miss(state) <= FLUX_TOLERANCE
        if not is_met and ending != "max_evaluations":
            # After a failure nothing says that the flux is out of reach.
            ending = "stalled" if state.is_stuck or state.failure else "infeasible"
        state = self._with_stage_ended(state, ending, fine)
        if state.stage == len(self.methods) - 1:
            yield state._replace(outcome=ending)
        else:
            yield state._replace(activity=ending.replace("_", " "))
            yield self._in_next_stage(state, is_met)

    def show(self, bar: Progress, state: State) -> None:
        compliance, flux = state.current.values
        miss, price = 100 * (state.gaps * flux / self._target - 1), state.history["multiplier"][-1]
        doing = state.activity or f"stage {state.stage + 1} of {len(self.methods)}"
        bar.update(
            min(len(state.history) - state.since, bar.total),
            stage=f"{STAGES[state.stage]} ({doing})",
            note=f"compliance {compliance:.6g}, flux {miss:+.2f} %, multiplier {price:.3g}",
        )

    def identity(self) -> Identity:
        """The part's conditions are known by the first compliance and flux, and their slopes."""
        problem, options, initial = self._problem, self._problem.options, self._initial
        slopes, points = initial.jacobian[:, 0], problem.part.points
        settings = (options.outlet, options.join, options.tolerance, options.verify, options.seed)
        return {
            "part's mesh": Near(checkpoints.probe(len(points)) @ points, 1e-9 * np.ptp(points)),
            **checkpoints.space_identity(problem.feasible.space),
            "material": checkpoints.material_identity(taken(initial.coefficients, 0)),
            **checkpoints.elements_identity(problem.homogenize),
            "subdomains": problem.subdomains,
            "options": repr(settings),
            "part's conditions": Near(
                np.stack([initial.values, slopes @ checkpoints.probe(slopes.shape[1])]),
                np.outer([1e-6, 1e-3], np.linalg.norm(slopes, axis=1)),
            ),
            "target flux": Near(self._target),
        }

    def from_version_1(self, archive: Archive) -> Archive:
        return checkpoints.part_from_version_1(archive, self.first)

    def template(self, archive: Archive) -> State:
        """The method keeps a proposal for each design of the stored stage."""
        designs = archive.get("state/current.design", self._initial.design)
        return self.first._replace(method=self.methods[-1].init(designs))

    def result(self, state: State) -> PartResult:
        problem, space = self._problem, self._problem.feasible.space
        is_interrupted = state.outcome == "interrupted"
        if len(state.findings.stages) == state.stage:
            state = self._with_stage_ended(state, state.outcome, _UNVERIFIED)
        ended = state.findings.stages.copy()
        ended["outcome"][-1] = state.outcome  # the run may have ended between two stages
        stages = [_stage("initial", None, None, self._initial.values, self._initial_on_finer_mesh)]
        for name, row in zip(STAGES, ended, strict=False):
            coarse, fine = row[["compliance", "flux"]], row[["finer_compliance", "finer_flux"]]
            stages.append(_stage(name, str(row["outcome"]), float(row["multiplier"]), coarse, fine))

        designs, structure, pieces, is_connected = state.findings.designs[-1], None, None, None
        is_graded = stages[-1].name == "graded" and not is_interrupted
        if (
            is_graded
            and problem.tiling
            and problem.tiling.tiles is not None
            and problem.options.export
        ):
            structure = problem.tiling.structure(designs)
            pieces, is_connected = examine(structure, problem.part, problem.options.outlet)
        try:
            coefficients = self._evaluator.by_element(
                state.stage, state.current, not is_interrupted
            )
        except PoolError as error:
            coefficients = self._evaluator.by_element(state.stage, state.current, complete=False)
            state = state.with_warning(f"The added coefficients could not be solved for. {error}")
        rows = state.history[list(PartEvaluation._fields)].tolist()
        result = PartResult(
            target_flux=float(self._target),
            stages=tuple(stages),
            subdomains=problem.subdomains,
            designs=designs,
            cells=tuple(map(space, designs)),
            uniform_cell=space(state.findings.designs[0, 0]),
            coefficients=coefficients,
            structure=structure,
            solid_pieces=pieces,
            fluid_connected=is_connected,
            history=tuple(PartEvaluation(STAGES[stage], *figures) for stage, *figures in rows),
            warnings=(*state.warnings.tolist(), *unsolved_warning(coefficients)),
        )
        if is_interrupted:
            caveats = ["Interrupted: the result is the design so far, which may miss the flux."]
        else:
            caveats = [*_caveats(result), *_structure_caveats(problem, result)]
        return replace(result, warnings=(*result.warnings, *caveats))

    def _restored(self, state: State) -> Iterator[State]:
        """Take Newton steps towards the target flux."""
        method = self.methods[state.stage]
        radius = max(state.method.radius, FIRST_RADIUS)  # a stalled search leaves none
        state = state._replace(
            method=state.method._replace(radius=radius), activity="meeting the flux"
        )
        for _ in range(_RESTORING_STEPS):
            if method.relative_miss(state) <= _RESTORED_TO:
                return
            if isinstance(proposed := attempt(method.restore, state), Failure):
                text = f"No step towards the target flux was found. {proposed.reason}"
                yield state.with_warning(text)._replace(is_stuck=True)
                return
            trial, state = self.evaluate(proposed, proposed.trial)
            left = 1.0  # the share of the miss that the step leaves
            if trial:
                _, fluxes = np.transpose([state.current.values, trial.values])
                before, after = method.misses(state.gaps * fluxes)
                left = float(abs(after / before))
            state = state._replace(current=trial) if left < 1 else method.retreat(state)
            yield (state := self.record(state, trial, accepted=left < 1))
            if trial and abs(left - 1) < 0.02:  # the flux is out of reach
                return

    def _with_stage_ended(self, state: State, outcome: str, fine: tuple) -> State:
        stages, designs = state.findings
        row = (outcome, self.methods[state.stage].price(state), *state.current.values, *fine)
        own = np.broadcast_to(state.current.design, (1, *designs.shape[1:]))
        stages = np.append(stages, np.array(row, _ENDED_STAGE))
        return state._replace(findings=EndedStages(stages, np.concatenate([designs, own])))

    def _in_next_stage(self, state: State, is_met: bool) -> State:
        """Begin at the designs with which this stage ended."""
        uniform, designs = state.findings.designs[0], state.findings.designs[-1]
        method = self.methods[state.stage + 1].init(designs, state.method if is_met else None)
        if state.stage > 0:  # the same variables, and much the same curvature
            method = method._replace(steps=state.method.steps, changes=state.method.changes)
        # Between two valid meshes may lie one that is not.
        starts = (designs + share * (uniform - designs) for share in (0.0, 0.25, 0.5, 1.0))
        return self.next_stage(state, method, starts)


def _scaling(initial: EvaluatedDesign, whitening: np.ndarray, target: float) -> Scaling:
    """The compliance on a linear scale, and the flux on nearly a logarithmic one.

    A flux goes with a radius⁴, so its logarithm is nearly linear in the design.
    """
    compliance, flux = np.abs(initial.values)
    slopes = np.linalg.norm(initial.jacobian[:, 0] @ whitening, axis=1)
    if not slopes[0] > 1e-12 * compliance:
        raise InputError(
            "The compliance does not depend on the cells' shapes, so there is nothing to "
            "minimize. Load the part with a traction or a body force."
        )
    knees = np.array(
        [1e9 * max(compliance, slopes[0]), 0.1 * np.clip(flux, abs(target) / 10, abs(target))]
    )
    return Scaling(
        knees, np.hypot(initial.values, knees) / slopes, np.array([slopes[0], abs(target)])
    )


def _not_verified(stage: str, failure: Failure) -> str:
    return f"The {stage} design could not be verified on a finer mesh. {failure.reason}"


def _stage(
    name: str, outcome: str | None, multiplier: float | None, coarse: Any, fine: Any
) -> Stage:
    """`coarse` and `fine` are the compliance and the flux on each mesh."""
    coarse, fine = [*map(float, coarse)], [*map(float, fine)]
    verified = not np.isnan(fine).any()
    compliance, flux = fine if verified else coarse
    return Stage(name, outcome, compliance, flux, multiplier, verified, *coarse)


def _caveats(result: PartResult) -> Iterator[str]:
    for stage in result.stages[1:]:
        if not result._meets_flux(stage):
            cure = f"Ask for a flux nearer the initial one, {result.stages[0].flux:.4g}"
            if stage.outcome == "stalled":
                cure = "Remove the cause of the failure above"
            elif stage.outcome == "max_evaluations":
                cure = "Allow more evaluations" + " in a new run" * (stage != result.stages[-1])
            yield (
                f"The {stage.name} design misses the flux: it passes {stage.flux:.4g}, not "
                f"{result.target_flux:.4g}. {cure}, or change the cell's size."
            )
        elif stage.outcome != "converged":
            why = "stalled" if stage.outcome == "stalled" else "ran out of evaluations"
            yield f"The {stage.name} design meets the flux but may not be the best: it {why}."
    if min(stage.compliance for stage in result.stages) < 0:
        yield (
            "The compliance is negative: the pore pressure, or a prescribed displacement, moves "
            "the part against its loads. The design makes that motion large, not the part stiff."
        )
    last = result.stages[-1]
    uniform, final = compliances(result.stages[1], last)
    is_comparable = result.feasible and result.uniform_compliance is not None
    if is_comparable and final - uniform > 1e-3 * abs(uniform):
        yield f"The {last.name} design is more compliant than the best single cell. Use that cell."
    for name in ("compliance", "flux"):
        fine, coarse = getattr(last, name), getattr(last, f"coarse_{name}")
        if abs(coarse - fine) > AGREEMENT * abs(fine):
            yield (
                f"A finer mesh of the cells changes the {name} by {100 * (fine / coarse - 1):+.1f} "
                "%. The figures are the finer mesh's; start from a finer cell if you need better."
            )


def _structure_caveats(problem: PartProblem, result: PartResult) -> Iterator[str]:
    if not (tiling := problem.tiling):
        return
    permeabilities = np.einsum("eii->e", np.asarray(result.coefficients.permeability))
    contrast = permeabilities.max() / permeabilities.min()
    if (
        contrast > _STEEP_CONTRAST
        and tiling.blocks.fewest_samples(problem.part.centres, tiling.counts) < 3
    ):
        yield (
            f"The permeability varies {contrast:.0f}-fold, and a subdomain is under three cells "
            "or elements long, so the flux may be several per cent off. Use more of them."
        )
    if result.solid_pieces not in (None, 1):
        yield f"The structure's solid is in {result.solid_pieces} pieces, not one."
    if result.fluid_connected is False:
        yield (
            "In the structure, no pore joins the outlet to some other patch with a pressure. "
            "Use smaller cells, or patches that cover the end of a pore."
        )
    if tiling.tiles is None and problem.options.export:
        yield (
            f"The structure is not built: it would have {tiling.element_count:,} elements, and "
            f"the limit is {MOST_ELEMENTS:,}."
        )
    elif tiling.tiles is not None:
        filled = len(tiling.tiles) * tiling.periods.prod() / problem.part.volumes.sum()
        sides, wanted = tiling.counts * tiling.periods, tiling.blocks.extent
        if np.abs(np.r_[filled, sides / wanted] - 1).max() > _MISFIT:
            yield (
                f"Whole cells do not fit the part: the structure measures {_sides(sides)}, not "
                f"{_sides(wanted)}, and has {100 * filled:.0f} % of its volume. The figures are "
                "the part's. Choose a cell size that divides its sides."
            )


def _sides(lengths: np.ndarray) -> str:
    return " × ".join(f"{length:.4g}" for length in lengths)

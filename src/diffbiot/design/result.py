"""What every optimization returns, and the result for one cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from diffbiot.design.problem import PROMISED
from diffbiot.design.space import lattice_note
from diffbiot.display import Block, Displayed, Table, alert, bold, change, number
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.sizes import TITLES, measurable_sizes
from diffbiot.homogenize.biot import Biot

Outcome = Literal["converged", "max_evaluations", "stalled", "infeasible", "interrupted"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DesignResult(Displayed):
    """What `Result` and `PartResult` share. Each also has an `outcome` and says if `feasible`."""

    history: tuple[Any, ...]
    """A row for each evaluation."""
    warnings: tuple[str, ...]
    """Those that the run gave."""

    @property
    def converged(self) -> bool:
        """Whether the design is optimal to the tolerance, with every constraint met."""
        return self.outcome == "converged"  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def evaluations(self) -> int:
        """How many designs were solved: rejected trial steps too, but none on the finer mesh."""
        return len(self.history)

    @property
    def seconds_per_evaluation(self) -> float:
        """The median, which leaves out the compilation in the first."""
        seconds = [evaluation.seconds for evaluation in self.history]
        return float(np.median(seconds[1:] or seconds))

    def _findings(self) -> list[Block]:
        """What is shown before the warnings."""
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        return [*self._findings(), *(f"Warning: {warning}" for warning in self.warnings)]


class Evaluation(NamedTuple):
    """One solve of the cell problems."""

    objective: float
    """In the problem's own units and sign. NaN if the solve failed."""
    violation: float
    """The largest of the constraints', each relative to its bound. NaN if the solve failed."""
    optimality: float
    """The scaled KKT measure at the current design."""
    accepted: bool
    """Whether the search moved to this design."""
    seconds: float
    """With the optimizer's own work."""


class ConstraintResult(NamedTuple):
    """One scalar constraint at the final design, in its own units."""

    name: str
    at_least: float | None
    at_most: float | None
    """Equal to `at_least` for an equality."""
    initial: float
    """Its value at the start."""
    value: float
    """At the final design."""
    verified: float | None
    """On the finer mesh."""
    multiplier: float
    """The rate at which the best objective changes with the bound."""
    active: bool
    """Whether the design rests on a bound."""


class TargetResult(NamedTuple):
    """One matched number at the final design, in its own units."""

    name: str
    target: float
    scale: float
    """What its miss is relative to: by default the size of the target."""
    initial: float
    """Its value at the start."""
    value: float
    """At the final design."""
    verified: float | None
    """On the finer mesh, which is where the target is aimed at."""

    @property
    def miss(self) -> float:
        """(reached − target) / scale, on the finer mesh if there is one."""
        return ((self.value if self.verified is None else self.verified) - self.target) / self.scale


class FieldResult(NamedTuple):
    """A local field that the problem measures, at the final design and under the problem's load."""

    name: str
    """That of its method in `Fields`, such as `von_mises` or `wall_shear`."""
    label: str
    """For a caption. It also tells fields of one name apart."""
    phase: str
    """Where it lives: `solid`, `wall` or `fluid`."""
    values: Float[np.ndarray, " point"]
    """At the final cell's points, and zero where the field does not live."""
    peak: float
    verified_peak: float | None
    """On the finer mesh."""
    location: Float[np.ndarray, " 3"]
    """Of the peak."""
    at_sharp_edge: bool
    """Whether the cell has a sharp edge, at which the peak grows as the mesh is refined."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(DesignResult):
    """The best feasible design seen or, if none was feasible, the one that came closest.

    The `verified` fields come from a mesh with every edge halved; they are None if that check
    was turned off or failed, or if the run was interrupted.
    """

    outcome: Outcome
    """`converged`, `max_evaluations`, `stalled`, `infeasible` or `interrupted`."""
    message: str
    """The outcome in words."""
    feasible: bool
    """Whether the design meets every bound."""
    name: str
    """Of the objective."""
    maximize: bool
    objective: float
    """In the problem's own units and sign."""
    initial_objective: float
    verified_objective: float | None
    initial_verified_objective: float | None
    optimality: float
    """The scaled KKT measure at `design`."""
    constraints: tuple[ConstraintResult, ...]
    cell: Cell
    """The final shape."""
    initial_cell: Cell
    coefficients: Biot
    """Of the final shape."""
    initial_coefficients: Biot
    verified: Biot | None
    """The same on the finer mesh."""
    initial_verified: Biot | None
    design: Float[np.ndarray, " variable"]
    """For the box, or for `start=`."""
    control_points: Float[np.ndarray, "i j k 3"]
    """The box's net at that design."""
    segments: int
    """Of the box."""
    history: tuple[Evaluation, ...]
    targets: tuple[TargetResult, ...] = ()
    """Empty unless the objective is a misfit."""
    fields: tuple[FieldResult, ...] = ()
    """Empty unless the problem measures a local field."""

    @cached_property
    def sizes(self) -> dict[str, float | None]:
        """The final shape's four exact sizes, by name. None where it has no such size."""
        return measurable_sizes(self.cell)

    @cached_property
    def initial_sizes(self) -> dict[str, float | None]:
        """Those of the initial shape."""
        return measurable_sizes(self.initial_cell)

    def _brief(self) -> str:
        return (
            f"Result({self.name}: {self.initial_objective:.5g} to {self.objective:.5g}. "
            f"{self.message})"
        )

    def _findings(self) -> list[Block]:
        blocks: list[Block] = [self.message, objective_table(self)]
        if self.targets:
            blocks.insert(1, target_table(self))
        if self.constraints:
            blocks.append(constraint_table(self))
        if self.fields:
            blocks.append(peak_table(self))
        if note := lattice_note(self.initial_cell, self.cell):
            blocks.append(note)
        if not self.feasible:
            blocks.append(alert("The design breaks a constraint."))
        if self.verified is None:
            blocks.append("The design was not checked on a finer mesh.")
        return blocks


def objective_table(result: Result) -> Table:
    pairs: dict[str, tuple] = {"Design mesh": (result.initial_objective, result.objective)}
    if result.verified_objective is not None:
        pairs["Finer mesh"] = (result.initial_verified_objective, result.verified_objective)
    rows = [[name, *map(number, pair), bold(change(*pair))] for name, pair in pairs.items()]
    goal = f"{'Maximize' if result.maximize else 'Minimize'} {result.name}"
    columns = slice(-1 if is_misfit(result) else None)
    return Table([row[columns] for row in rows], [goal, "Before", "After", "Change"][columns])


def is_misfit(result: Result) -> bool:
    """Then its change says nothing. The first release's results have the name, but no targets."""
    return bool(result.targets) or result.name == "misfit"


def target_table(result: Result) -> Table:
    rows = [
        [own.name, *map(number, (own.target, own.initial, own.value, own.verified)), off_by(own)]
        for own in result.targets
    ]
    return Table(rows, ["Matched", "Target", "Before", "After", "Finer mesh", "Off by"])


def off_by(own: TargetResult) -> str:
    text = f"{round(100 * own.miss, 2) + 0.0:+,.2f} %"
    return alert(text) if abs(own.miss) > PROMISED else text


def size_table(result: Result, form: Callable[..., str] = number) -> Table:
    pairs = {title: (result.initial_sizes[n], result.sizes[n]) for n, title in TITLES.items()}
    rows = [[title, *map(form, pair), change(*pair)] for title, pair in pairs.items()]
    return Table(rows, ["Size", "Before", "After", "Change"])


def peak_table(result: Result, form: Callable[..., str] = number) -> Table:
    size, axes = np.abs(result.cell.lattice).max(), 2 if result.cell.is_planar else 3
    rows = [
        [
            own.label,
            *map(form, (own.peak, own.verified_peak)),
            change(own.peak, own.verified_peak),
            ", ".join(form(x * (abs(x) > 1e-6 * size), digits=3) for x in own.location[:axes]),
        ]
        for own in result.fields
    ]
    return Table(rows, ["Field", "Peak", "Finer mesh", "Change", f"At {', '.join('xyz'[:axes])}"])


def constraint_table(result: Result) -> Table:
    rows = [
        [
            own.name,
            _bounds(own),
            *map(number, (own.initial, own.value, own.verified)),
            number(own.multiplier, digits=3),
            bound_state(own, result.feasible),
        ]
        for own in result.constraints
    ]
    heads = ["Constraint", "Bound", "Before", "After", "Finer mesh", "Multiplier", "State"]
    return Table(rows, heads)


def _bounds(own: ConstraintResult) -> str:
    if own.at_least == own.at_most:
        return f"= {number(own.at_least)}"
    sides = ((">=", own.at_least), ("<=", own.at_most))
    return ", ".join(f"{sign} {number(bound)}" for sign, bound in sides if bound is not None)


def bound_state(own: ConstraintResult, feasible: bool) -> str:
    """Judged on the finer mesh if there is one, since the optimizer corrects its bounds by it."""
    value, where = (own.value, "") if own.verified is None else (own.verified, " (finer mesh)")
    for sign, bound in ((-1, own.at_least), (1, own.at_most)):
        # Only the optimizer knows what is close to zero; the first value is the next best scale.
        if bound is None or (bound == 0 and feasible):
            continue
        miss = sign * (value - bound)
        if miss > (PROMISED if feasible else 1e-3) * abs(bound or own.initial):
            amount = f"{100 * miss / abs(bound):.3g} %" if bound else number(miss, digits=3)
            return alert(f"missed by {amount}{where}")
    return "active" if own.active else "inactive"

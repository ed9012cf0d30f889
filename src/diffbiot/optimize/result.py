"""What an optimization returns."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.biot import Biot

Outcome = Literal["converged", "max_evaluations", "stalled", "infeasible", "interrupted"]


class Evaluation(NamedTuple):
    """One solve of the cell problems."""

    objective: float
    """In the problem's own units and sign. NaN if the solve failed."""
    violation: float
    """The largest of the constraints', each relative to its bound. NaN if the solve failed."""
    optimality: float
    """The scaled KKT measure at the current design."""
    accepted: bool
    seconds: float
    """With the optimizer's own work."""


class ConstraintResult(NamedTuple):
    """One scalar constraint at the final design, in its own units."""

    name: str
    at_least: float | None
    at_most: float | None
    """Equal to `at_least` for an equality."""
    initial: float
    value: float
    verified: float | None
    """On the finer mesh."""
    multiplier: float
    """The rate at which the best objective changes with the bound."""
    active: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The best feasible design seen or, if none was feasible, the one that came closest.

    The `verified` fields come from a mesh with every edge halved; they are None if that check
    was turned off or the run was interrupted.
    """

    outcome: Outcome
    message: str
    """The outcome in words."""
    feasible: bool
    name: str
    """Of the objective."""
    maximize: bool
    objective: float
    initial_objective: float
    verified_objective: float | None
    initial_verified_objective: float | None
    optimality: float
    """The scaled KKT measure."""
    constraints: tuple[ConstraintResult, ...]
    cell: Cell
    initial_cell: Cell
    coefficients: Biot
    initial_coefficients: Biot
    verified: Biot | None
    initial_verified: Biot | None
    design: Float[np.ndarray, " variable"]
    control_points: Float[np.ndarray, "i j k 3"]
    segments: int
    history: tuple[Evaluation, ...]
    warnings: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return self.outcome == "converged"

    @property
    def evaluations(self) -> int:
        """Every solve of the cell problems, rejected trial steps too, but not the finer mesh's."""
        return len(self.history)

    @property
    def seconds_per_evaluation(self) -> float:
        """The median, which leaves out the compilation in the first."""
        seconds = [evaluation.seconds for evaluation in self.history]
        return float(np.median(seconds[1:] or seconds))

    def __repr__(self) -> str:
        return (
            f"Result({self.name}: {self.initial_objective:.5g} → {self.objective:.5g}. "
            f"{self.message})"
        )

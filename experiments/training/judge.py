"""What a trained network is worth on targets that it has not seen."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import diffbiot as db
from training.checkpoint import Run
from training.targets import squared_error
from training.task import Task, designs_of, measure_all, properties

LEVELS = (0.1, 0.03, 0.01)
"""The errors at which a match counts as found."""
MOST_EVALUATIONS = 20


class Score(NamedTuple):
    network: Float[np.ndarray, " property"]
    """Each property's root-mean-square error over the held-out targets."""
    mean_design: Float[np.ndarray, " property"]
    failed: int
    """Predictions that did not solve. Each is charged the mean design's error, not left out."""


def predict(run: Run, task: Task, wanted: np.ndarray) -> Float[np.ndarray, "target variable"]:
    return np.asarray(designs_of(task, jax.vmap(run.state.network)(wanted)))


def score(run: Run, task: Task) -> Score:
    wanted, mean = run.targets.held_out, run.targets.of_mean_design
    found = measure_all(task, predict(run, task, wanted), run.settings.batch)
    valid = np.isfinite(found).all(axis=1, keepdims=True)
    errors = [
        np.sqrt(np.mean((answer - wanted) ** 2, axis=0)) / run.targets.scale
        for answer in (np.where(valid, found, mean), mean)
    ]
    return Score(*errors, int(np.sum(~valid)))


def first_at_levels(errors: np.ndarray) -> Float[np.ndarray, " level"]:
    """The number of the first evaluation at or under each level; infinite if there is none."""
    numbers = np.arange(1, len(errors) + 1)
    return np.array([min(numbers[errors <= level], default=np.inf) for level in LEVELS], float)


def evaluations_to_match(
    run: Run, task: Task, wanted: np.ndarray
) -> Float[np.ndarray, "start=2 level"]:
    """What `optimize_cell` needs from the undeformed cell, and from the prediction.

    Its own tolerance is relative to the first gradient, and so is stricter from a better start.
    The levels are the same for both. A start that fails reaches none.
    """
    scale = run.targets.scale
    problem = db.Problem(
        minimize=lambda biot, cell: squared_error(properties(biot, cell), wanted, scale)
    )

    def errors(start: np.ndarray) -> np.ndarray:
        try:
            result = db.optimize_cell(
                problem,
                task.homogenize,
                task.box,
                start=start,
                max_evaluations=MOST_EVALUATIONS,
                tolerance=1e-6,
                verify=False,
                progress=False,
            )
        except (db.MeshError, db.SolverError) as error:
            warnings.warn(f"A start failed. {error}", db.DiffbiotWarning, stacklevel=2)
            return np.empty(0)
        if result.outcome == "interrupted":
            raise KeyboardInterrupt
        return np.sqrt([evaluation.objective for evaluation in result.history])

    starts = np.zeros(task.size), predict(run, task, wanted[None])[0]
    return np.array([first_at_levels(errors(start)) for start in starts])

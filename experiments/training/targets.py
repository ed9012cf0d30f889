"""The targets, and how far a design misses one."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

import diffbiot as db
from training.settings import Settings
from training.task import Task, designs_of, measure_all


class Targets(NamedTuple):
    """The properties of random admissible designs. The designs themselves are not kept."""

    training: Float[np.ndarray, "target property"]
    held_out: Float[np.ndarray, "other property"]
    of_mean_design: Float[np.ndarray, " property"]
    """The properties of the mean of the training targets' designs."""
    rejected: int
    """Random designs that were drawn again, because an element inverted or a solve failed."""

    @property
    def scale(self) -> Float[np.ndarray, " property"]:
        """The unit of each property's error."""
        return self.training.std(axis=0)


def draw_targets(task: Task, settings: Settings) -> Targets:
    """Each mesh has passed the solver's check, which bounds the Jacobian inside every element."""
    training_stream, held_out_stream = np.random.default_rng(settings.seed).spawn(2)
    training, mean, rejected = _draw(task, training_stream, settings.targets, settings.batch)
    held_out, _, more = _draw(task, held_out_stream, settings.held_out, settings.batch)
    return Targets(
        training, held_out, measure_all(task, mean[None], settings.batch)[0], rejected + more
    )


def _draw(task: Task, rng: np.random.Generator, count: int, batch: int) -> tuple[Any, Any, int]:
    rows, total, rejected = [], np.zeros(task.size), 0
    while len(rows) < count:
        designs = np.asarray(designs_of(task, rng.normal(size=(batch, task.size))))
        designs = designs[: count - len(rows)]
        found = measure_all(task, designs, batch)
        valid = np.isfinite(found).all(axis=1)
        rows.extend(found[valid])
        total += designs[valid].sum(axis=0)
        rejected += int(np.sum(~valid))
        if rejected > len(rows) + 20:
            raise db.SolverError(
                "Most random designs fail to solve. Use a finer mesh, or fewer segments."
            )
    return np.array(rows), total / count, rejected


def squared_error(found: Any, wanted: Any, scale: Any) -> Any:
    """The mean over the properties, for each target. Its mean's root is what we call the error."""
    return (((found - wanted) / scale) ** 2).mean(axis=-1)

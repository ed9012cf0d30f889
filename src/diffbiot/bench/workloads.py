"""The work that `diffbiot bench` and `make bench` time.

Each function does a workload's set-up, and returns what is then timed again and again.
"""

from collections.abc import Callable, Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from diffbiot.design.driver import Options, State
from diffbiot.design.evaluator import linearize
from diffbiot.design.optimize_cell import CellSearch
from diffbiot.design.problem import Constraint, Problem
from diffbiot.design.space import SplineSpace
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.spline_box import SplineBox
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.homogenize.materials import isotropic
from diffbiot.homogenize.status import Status, error_of

TOLERANCE = 1e-8
_NARROWING = 2 / 5.1  # S/P bounds the permeability by 2e-5, where the cross has 5.1e-5.


def homogenizer(cell: Cell, poisson: float = 0.3) -> Homogenizer:
    return Homogenizer(cell, isotropic(1.0, poisson), tolerance=TOLERANCE)


def values(homogenize: Homogenizer, cell: Cell) -> Callable[[], Biot]:
    """All coefficients, from a cold start."""
    return lambda: jax.block_until_ready(homogenize(cell))


def jacobian(homogenize: Homogenizer, box: SplineBox) -> Callable[[], tuple[Biot, np.ndarray]]:
    """The same, and the derivatives of all their distinct entries in all design variables."""
    space, cold = SplineSpace(box), homogenize.cold_start()
    start = (space, jax.device_put(np.zeros(box.size)), cold, np.float64(TOLERANCE))

    def evaluate() -> tuple[Biot, np.ndarray]:
        biot, slopes, status, _ = linearize(Homogenizer.solve, homogenize, *start)
        if int(status) != Status.OK:
            raise error_of(int(status))
        return biot, np.asarray(slopes)

    return evaluate


def stiffest(permeability: Any) -> Problem:
    """Problem S/P, for a cell that has this permeability at the start."""
    bound = _NARROWING * float(np.diagonal(permeability).min())

    def along_axes(biot: Any) -> jax.Array:
        return biot.permeability.diagonal()

    return Problem(
        maximize=lambda biot: jnp.einsum("iiii", biot.stiffness) / 3,
        constraints=[Constraint(along_axes, at_least=bound)],
    )


def steps(
    problem: Problem, homogenize: Homogenizer, box: SplineBox
) -> Generator[State, None, None]:
    """The states of a real optimization. Each costs an evaluation and the optimizer's own work."""
    options = Options(max_evaluations=500, tolerance=1e-3, verify=False)
    with threadpool_limits(1, "blas"):  # as optimize_cell does
        search = CellSearch(problem, homogenize, SplineSpace(box), options)
        yield search.first
        for state in search.steps(search.first):
            if not isinstance(state, State):  # The closing states may cost no evaluation.
                return
            yield state

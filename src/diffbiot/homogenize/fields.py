"""The solutions of the cell problems at the cell's points, for figures and for ParaView."""

import jax
import numpy as np
from jaxtyping import Float

from diffbiot import checks
from diffbiot.errors import InputError
from diffbiot.fem.domain import Domain
from diffbiot.fem.space import Space
from diffbiot.files import PathLike
from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.core import CellState, Solution, solve_fields
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.homogenize.problem import case_count
from diffbiot.homogenize.status import FAILURES, Status, error_of
from diffbiot.io.write_mesh import write_cell
from diffbiot.solvers.guard import one_or_raise


def cell_fields(homogenize: Homogenizer, cell: Cell) -> dict[str, np.ndarray]:
    """Solve the cell problems, and return their fields at `cell.points`, by name.

    In the solid, `corrector_11` to `corrector_12` are the displacements that each unit strain
    adds to the uniform one, and `corrector_pressure` is that under unit pore pressure. In the
    pores, `velocity_x` and `pressure_x` are the flow under a unit force along x at unit viscosity,
    and likewise for y and z. An added problem gives `diffusion_corrector_1` and so on, one for
    each load case. Each field is zero where its problem is not solved. They cannot be
    differentiated.

    Example:
        >>> plot.cell(cell, field=cell_fields(homogenize, cell)["velocity_x"], label="speed")
    """
    if not isinstance(homogenize, Homogenizer):
        raise InputError("cell_fields takes a Homogenizer and a cell, in that order.")
    checks.untraced("cell_fields", (homogenize, cell))
    # With no coefficients to compute, a search on this mesh has compiled all that is needed.
    start = homogenize._start(None, None)
    state, status = solve_fields(homogenize._setup, homogenize._inputs(cell), *start)
    if int(status) != Status.OK:
        raise error_of(int(status))
    return _named_fields(homogenize, cell, state)


def solved(homogenize: Homogenizer, cell: Cell, tolerance: float | None = None) -> Solution:
    """The solution with its fields, or the error that a plain call would raise."""
    solution = homogenize.solve(cell, tolerance=tolerance)
    one_or_raise(solution.status, FAILURES)
    return solution


def point_fields(homogenize: Homogenizer, cell: Cell, solution: Solution) -> dict[str, np.ndarray]:
    return _named_fields(homogenize, cell, solution.state)


def _named_fields(homogenize: Homogenizer, cell: Cell, state: CellState) -> dict[str, np.ndarray]:
    setup, fields = homogenize._setup, {}
    for problem in homogenize._problems:
        if discretization := setup.discretizations.get(problem.name):
            pairs = zip(discretization.spaces, jax.tree.leaves(state[problem.name]), strict=True)
            values = [_at_points(len(cell.points), discretization.domain, *pair) for pair in pairs]
        elif cell.fluid and problem.name not in setup.skipped:  # as in closed pores
            values = [np.zeros((len(cell.points), problem.components, case_count(problem)))]
        else:
            continue
        fields |= problem._point_fields(values)
    return fields


def write_fields(homogenize: Homogenizer, cell: Cell, solution: Solution, path: PathLike) -> None:
    write_cell(cell, path, point_data=point_fields(homogenize, cell, solution))


def _at_points(
    count: int, domain: Domain, space: Space, field: Float[np.ndarray, "unknown component case"]
) -> Float[np.ndarray, "point component case"]:
    """A field on the domain, whose order need not be that of the mesh, and zero elsewhere."""
    elements = np.asarray(domain.nodes).reshape(-1, domain.geometry.size)
    unknowns = np.asarray(space.nodes).reshape(-1, space.element.size)
    with_held = np.pad(np.asarray(field), [(0, 1), (0, 0), (0, 0)])
    values = np.zeros((count, *field.shape[1:]))
    for node, weights in enumerate(space.element.values(domain.geometry.nodes)):
        used = np.flatnonzero(np.abs(weights) > 1e-12)
        values[elements[:, node]] = sum(weights[a] * with_held[unknowns[:, a]] for a in used)
    return values

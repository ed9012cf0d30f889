"""The coefficients with their whole Jacobian in a design, as an optimizer needs them.

It is what `jax.jacrev` of `Homogenizer.solve` gives. Taken one cell problem at a time, it shares
the compiled solvers with every other evaluation, and the problems run side by side.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from diffbiot.fem.domain import Domain
from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.biot import Biot, from_named
from diffbiot.homogenize.core import (
    CellState,
    Inputs,
    Posed,
    Setup,
    Solution,
    conclude,
    named_coefficients,
    porosity_of,
    pose,
)
from diffbiot.homogenize.homogenizer import Homogenizer, scaled
from diffbiot.homogenize.problem import CellProblem
from diffbiot.homogenize.stationary import (
    Discretization,
    Stationary,
    energy,
    energy_and_slopes,
    equilibrium,
    from_pairs,
)
from diffbiot.solvers.compiling import fast_jit, side_by_side
from diffbiot.solvers.guard import one_or_nan
from diffbiot.solvers.krylov import Vector

Space = Callable[[Array], Cell]
"""A pytree that maps a design to a cell."""
InCell = tuple[Float[Array, "point 3 group"], Float[Array, "3 3 group"]]
"""Some gradients in the points and in the lattice."""
InDesign = Float[Array, "group variable"]

# Gradients go back to the design in groups of one size, so that one compiled function serves every
# cell problem. Elasticity's 28 pairs of cases fill four.
_GROUP = 7


def solve_with_slopes(
    homogenize: Homogenizer, space: Space, design: Array, state: Any, tolerance: ArrayLike
) -> tuple[Solution, Biot]:
    """The solution, and each coefficient's gradient along a new last axis. NaN on failure."""
    setup, inputs = homogenize._setup, homogenize._inputs(space(design))
    stopping = homogenize._stopping._replace(tolerance=jnp.asarray(tolerance, dtype=float))
    status, posed = pose(setup, inputs, state, stopping, False)
    problems = {problem.name: problem for problem in inputs.problems}
    cell = inputs.cell
    *found, porosity = side_by_side(
        [
            *(Partial(_solved, posed[name], problems[name], cell, space, design) for name in posed),
            Partial(_porosity, setup.solid, len(setup.mirrors), cell, space, design),
        ]
    )
    return _concluded(setup, inputs, state, status, dict(zip(posed, found, strict=True)), porosity)


def _solved(
    posed: Posed, problem: CellProblem, cell: Cell, space: Space, design: Array
) -> tuple[Stationary, list[InDesign]]:
    fields, report = equilibrium(*posed)
    # In two halves, since a loop over the elements keeps to one core.
    on_half = (energy_and_slopes, posed.discretization, posed.points, posed.parameters, fields)
    halves = side_by_side([Partial(*on_half, jax.device_put(np.int32(n))) for n in (0, 1)])
    value, groups = _mean_in_cell(posed.discretization, problem, cell, fields, halves)
    slopes = side_by_side([Partial(_in_design, space, design, group) for group in groups])
    return Stationary(value, fields, report), slopes


def _porosity(
    solid: Domain | None, mirrors: int, cell: Cell, space: Space, design: Array
) -> tuple[Float[Array, ""], InDesign]:
    value, (group,) = _porosity_in_cell(solid, mirrors, cell)
    return value, _in_design(space, design, group)


@fast_jit
def _mean_in_cell(
    discretization: Discretization,
    problem: CellProblem,
    cell: Cell,
    fields: Vector,
    halves: list[tuple[Array, Array]],
) -> tuple[Float[Array, "case case"], list[InCell]]:
    """W, and the gradients of W / |Y| for each pair of cases, from `energy_and_slopes`."""
    value, slopes = jax.tree.map(jnp.add, *halves)

    def others(moved: Cell) -> Array:
        """The cell also acts through its volume, and may act through the parameters."""
        varied = energy(
            discretization, cell.points, discretization.parameters(problem, moved), fields
        )
        return (value / moved.volume + varied / cell.volume)[np.triu_indices(len(value))]

    points, lattice = (jnp.moveaxis(x, 0, -1) for x in _leaves(jax.jacrev(others)(cell)))
    return value, _in_groups(points + slopes / cell.volume, lattice)


@partial(fast_jit, in_batches=True)
def _porosity_in_cell(
    solid: Domain | None, mirrors: int, cell: Cell
) -> tuple[Float[Array, ""], list[InCell]]:
    value, slopes = jax.value_and_grad(lambda cell: porosity_of(solid, mirrors, cell))(cell)
    return value, _in_groups(slopes.points[..., None], slopes.lattice[..., None])


def _in_groups(points: Array, lattice: Array) -> list[InCell]:
    count = points.shape[-1]
    points, lattice = (
        jnp.pad(x, [(0, 0), (0, 0), (0, -count % _GROUP)]) for x in (points, lattice)
    )
    groups = [slice(start, start + _GROUP) for start in range(0, count, _GROUP)]
    return [(points[..., group], lattice[..., group]) for group in groups]


@partial(fast_jit, in_batches=True)
def _in_design(space: Space, design: Array, slopes: InCell) -> InDesign:
    _, pull_back = jax.vjp(lambda design: _leaves(space(design)), design)
    return jax.vmap(pull_back, in_axes=-1)(slopes)[0]


def _leaves(cell: Cell) -> tuple[Array, Array]:
    return cell.points, cell.lattice


@fast_jit
def _concluded(
    setup: Setup,
    inputs: Inputs,
    state: CellState,
    status: Array,
    found: dict[str, tuple[Stationary, list[InDesign]]],
    porosity: tuple[Array, InDesign],
) -> tuple[Solution, Biot]:
    """The chain rule, from the mean energies and the porosity to the coefficients."""

    def coefficients(means: dict[str, Array], porosity: Array) -> Biot:
        return from_named(named_coefficients(setup, inputs.problems, means, porosity))

    results, means, slopes = {}, {}, {}
    for name, (result, groups) in found.items():
        results[name], means[name] = result, result.energy / inputs.cell.volume
        slopes[name] = from_pairs(jnp.concatenate(groups), len(result.energy))
    solution = conclude(setup, inputs, state, status, results, porosity[0])
    along = jax.linearize(coefficients, means, porosity[0])[1]
    slopes = jax.vmap(along, in_axes=-1, out_axes=-1)(slopes, porosity[1][0])
    biot, slopes = scaled((solution.biot, slopes), one_or_nan(solution.status))
    return replace(solution, biot=biot), slopes

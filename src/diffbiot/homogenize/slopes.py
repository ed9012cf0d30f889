"""The coefficients with their whole Jacobian in a design, as an optimizer needs them.

It is what `jax.jacrev` of `Homogenizer.solve` gives. Taken one cell problem at a time, it shares
the compiled solvers with every other evaluation, and the problems run side by side.
"""

from collections.abc import Callable
from dataclasses import replace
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
    energy_at_equilibrium,
    equilibrium,
    from_pairs,
)
from diffbiot.solvers.compiling import fast_jit, side_by_side
from diffbiot.solvers.guard import one_or_nan
from diffbiot.solvers.krylov import Vector

Space = Callable[[Array], Cell]
"""A pytree that maps a design to a cell."""
Groups = list[Any]
"""Gradients, in arrays of `_GROUP` rows."""

_GROUP = 7  # Elasticity has 28 pairs of cases.


def solve_with_slopes(
    homogenize: Homogenizer, space: Space, design: Array, state: Any, tolerance: ArrayLike
) -> tuple[Solution, Biot]:
    """The solution, and each coefficient's gradient along a new last axis. NaN on failure."""
    setup, inputs = homogenize._setup, homogenize._inputs(space(design))
    stopping = homogenize._stopping._replace(tolerance=jnp.asarray(tolerance, dtype=float))
    status, posed = pose(setup, inputs, state, stopping, False)
    problems = {problem.name: problem for problem in inputs.problems}
    porosity = Partial(_porosity_with_slopes, setup.solid, len(setup.mirrors), inputs.cell)
    *found, porosity = side_by_side(
        [
            *(
                Partial(_solved, posed[name], problems[name], inputs.cell, space, design)
                for name in posed
            ),
            Partial(_in_design, porosity, space, design),
        ]
    )
    return _concluded(setup, inputs, state, status, dict(zip(posed, found, strict=True)), porosity)


def _solved(
    posed: Posed, problem: CellProblem, cell: Cell, space: Space, design: Array
) -> tuple[Stationary, Groups]:
    fields, report = equilibrium(*posed)
    energy = Partial(_energy_with_slopes, posed.discretization, problem, cell, fields)
    energy, slopes = _in_design(energy, space, design)
    return Stationary(energy, fields, report), slopes


def _in_design(with_slopes: Callable[[], tuple], space: Space, design: Array) -> tuple[Any, Groups]:
    value, groups = with_slopes()
    return value, [_pulled_back(space, design, *group) for group in groups]


@fast_jit
def _pulled_back(
    space: Space, design: Array, points: Float[Array, "row point 3"], lattice: Array
) -> Float[Array, "row variable"]:
    _, pull_back = jax.vjp(lambda design: jax.tree.leaves(space(design)), design)
    return jax.vmap(pull_back)([points, lattice])[0]


def _in_groups(slopes: Cell) -> Groups:
    """Of equal size, so that one compiled function takes any number of rows to the design."""
    count = len(slopes.points)
    rows = [jnp.pad(x, [(0, -count % _GROUP), (0, 0), (0, 0)]) for x in jax.tree.leaves(slopes)]
    return [[x[start : start + _GROUP] for x in rows] for start in range(0, count, _GROUP)]


@fast_jit
def _energy_with_slopes(
    discretization: Discretization, problem: CellProblem, cell: Cell, fields: Vector
) -> tuple[Float[Array, "case case"], Groups]:
    """W, and the gradients of its mean's upper triangle in the cell."""

    def mean(cell: Cell) -> tuple[Array, Array]:
        parameters = discretization.parameters(problem, cell)
        energy = energy_at_equilibrium(discretization, cell.points, parameters, fields)
        return energy[np.triu_indices(len(energy))] / cell.volume, energy

    slopes, energy = jax.jacrev(mean, has_aux=True)(cell)
    return energy, _in_groups(slopes)


@fast_jit
def _porosity_with_slopes(
    solid: Domain | None, mirrors: int, cell: Cell
) -> tuple[Float[Array, ""], Groups]:
    porosity, slopes = jax.value_and_grad(lambda cell: porosity_of(solid, mirrors, cell))(cell)
    return porosity, _in_groups(jax.tree.map(lambda x: x[None], slopes))


@fast_jit
def _concluded(
    setup: Setup,
    inputs: Inputs,
    state: CellState,
    status: Array,
    found: dict[str, tuple[Stationary, Groups]],
    porosity: tuple[Array, Groups],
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
    slopes = jax.vmap(along, in_axes=-1, out_axes=-1)(slopes, porosity[1][0][0])
    biot, slopes = scaled((solution.biot, slopes), one_or_nan(solution.status))
    return replace(solution, biot=biot), slopes

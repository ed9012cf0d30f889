"""A solve that JAX differentiates by the hand-derived formulas, for the optimizer."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from diffbiot.errors import InputError
from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.core import Inputs, Solution
from diffbiot.homogenize.formulas.gradients import coefficient_gradients
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.solvers.guard import one_or_nan

_SHAPE_ONLY = (
    "The hand-derived formulas give first derivatives in the shape only. For any other, "
    "differentiate the Homogenizer itself."
)


def formula_linearized(
    homogenize: Homogenizer, cell: Cell, state: Any = None, tolerance: ArrayLike | None = None
) -> Solution:
    """`homogenize.solve`, whose first derivative in the cell comes from the formulas.

    It holds no callback. Any other derivative is an error.
    """
    return _solve(cell, homogenize, state, tolerance)


@eqx.filter_custom_jvp
def _solve(cell: Cell, homogenize: Homogenizer, state: Any, tolerance: Any) -> Solution:
    return homogenize.solve(cell, state=state, tolerance=tolerance)


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    (cell, homogenize, *_), (motion, set_up, *_) = primals, tangents
    if jax.tree.leaves((set_up._materials, set_up._compressibility)):
        raise InputError(_SHAPE_ONLY)
    solution = _solve(*primals)
    inputs = _first_order_only(homogenize._inputs(cell, None, None))
    change = coefficient_gradients(homogenize._problems, inputs, solution.state).along(
        jnp.zeros_like(cell.points) if motion.points is None else motion.points,
        jnp.zeros_like(cell.lattice) if motion.lattice is None else motion.lattice,
    )
    guard = one_or_nan(solution.status)
    slopes = jax.tree.map(lambda part: part * guard, Biot(*change.tensors()))
    constant = jax.tree.map(lambda _: None, (solution.status, solution.iterations, solution.state))
    return solution, Solution(slopes, *constant)


@jax.custom_jvp
def _first_order_only(inputs: Inputs) -> Inputs:
    """The solved fields count as constants above, which would make a second derivative wrong."""
    return inputs


@_first_order_only.defjvp
def _refuse(*_: Any) -> Any:
    raise InputError(_SHAPE_ONLY)

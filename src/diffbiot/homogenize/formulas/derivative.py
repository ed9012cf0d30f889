"""The hand-derived derivatives of a Homogenizer."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from diffbiot.errors import InputError
from diffbiot.geometry.cell import Cell
from diffbiot.geometry.spline_box import Design, SplineBox
from diffbiot.homogenize.core import Inputs, Problems, solve_fields
from diffbiot.homogenize.formulas.gradients import Coefficients, Gradients, coefficient_gradients
from diffbiot.homogenize.formulas.pullback import pull_back
from diffbiot.homogenize.formulas.record import BiotDerivative
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.homogenize.materials import Solid
from diffbiot.homogenize.status import FAILURES
from diffbiot.solvers.guard import one_or_raise

_BAD_VELOCITY = {
    1: (InputError, "The velocity or lattice_velocity is not finite (NaN or infinity)."),
    2: (
        InputError,
        "The velocity is not periodic: between paired points it must jump by lattice_velocity, "
        "which is zero unless given. For V = points @ H, give lattice_velocity = lattice @ H.",
    ),
}


def shape_derivative(
    homogenize: Homogenizer,
    cell: Cell,
    velocity: ArrayLike,
    lattice_velocity: ArrayLike | None = None,
    *,
    solid: Solid | None = None,
    fluid_compressibility: ArrayLike | None = None,
) -> BiotDerivative:
    """The derivative of every coefficient along a motion of the cell, from hand-derived formulas.

    It is d/dt of `homogenize(cell.moved(points + t velocity, lattice + t lattice_velocity))` at
    t = 0, and has no automatic differentiation inside.

    Args:
        homogenize: Gives the mesh, the materials and the order.
        cell: The shape at which the derivative is taken.
        velocity: At `cell.points`. Between paired points it jumps by `lattice_velocity`.
        lattice_velocity: The rate of each period, one in each row. `None` is zero.
        solid: Replaces the one given at set-up.
        fluid_compressibility: Replaces the one given at set-up.

    Example:
        >>> stretch = np.diag([1.0, 0.0, 0.0])
        >>> velocities = cell.points @ stretch, cell.lattice @ stretch
        >>> shape_derivative(homogenize, cell, *velocities).permeability
    """
    inputs = checked_inputs(homogenize, cell, solid, fluid_compressibility)
    velocity, lattice_velocity, valid = checked_motion(homogenize, cell, velocity, lattice_velocity)
    gradients, solved = _solved_gradients(homogenize, inputs)
    return _along(gradients, velocity, lattice_velocity, valid * solved)


def shape_gradient(
    homogenize: Homogenizer,
    box: SplineBox,
    design: ArrayLike,
    *,
    solid: Solid | None = None,
    fluid_compressibility: ArrayLike | None = None,
) -> BiotDerivative:
    """The gradient of every coefficient in a box's design, from hand-derived formulas.

    It takes one solve and one pass over the mesh. As with `jax.jacobian`, the design's axis comes
    last: `shape_gradient(homogenize, box, design).permeability[0, 0]` is the gradient of K₁₁.

    Args:
        homogenize: Built for the box's cell.
        box: The map from designs to cells.
        design: At which the gradient is taken.
        solid: Replaces the one given at set-up.
        fluid_compressibility: Replaces the one given at set-up.
    """
    if not isinstance(box, SplineBox):
        raise InputError(f"Expected a SplineBox, not {type(box).__name__}.")
    cell = box(design)
    inputs = checked_inputs(homogenize, cell, solid, fluid_compressibility)
    gradients, solved = _solved_gradients(homogenize, inputs)
    return _over_box(gradients, box, jnp.asarray(design, dtype=float), cell, solved)


def checked_inputs(
    homogenize: Homogenizer, cell: Cell, solid: Solid | None, compressibility: ArrayLike | None
) -> Inputs:
    if not isinstance(homogenize, Homogenizer):
        raise InputError(
            f"The first argument must be a Homogenizer, not {type(homogenize).__name__}."
        )
    return homogenize._inputs(cell, solid, compressibility)


def checked_motion(
    homogenize: Homogenizer, cell: Cell, velocity: Any, lattice_velocity: Any
) -> tuple[Array, Array, Any]:
    """Both as arrays, and a factor of 1 for the results, which raises if they do not match."""
    velocity = _array(velocity, "velocity", cell.points.shape, "a row for each of cell.points")
    lattice_velocity = np.zeros((3, 3)) if lattice_velocity is None else lattice_velocity
    lattice_velocity = _array(lattice_velocity, "lattice_velocity", (3, 3), "a row for each period")
    status = _velocity_status(homogenize._problems, velocity, lattice_velocity)
    return velocity, lattice_velocity, one_or_raise(status, _BAD_VELOCITY)


def solved_fields(homogenize: Homogenizer, inputs: Inputs) -> tuple[tuple, Any]:
    """The fields, and a factor of 1 for the results, which raises if the solve failed."""
    fields, status = solve_fields(
        homogenize._problems, inputs, homogenize.cold_start(), homogenize._stopping
    )
    return fields, one_or_raise(status, FAILURES)


def _solved_gradients(homogenize: Homogenizer, inputs: Inputs) -> tuple[Gradients, Any]:
    fields, solved = solved_fields(homogenize, inputs)
    return coefficient_gradients(homogenize._problems, inputs, fields), solved


def _array(value: Any, name: str, shape: tuple[int, ...], layout: str) -> Array:
    try:
        array = jnp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, with {layout}.") from None
    if array.shape != shape:
        raise InputError(
            f"{name} must have the shape {shape}, with {layout}, not {array.shape}. "
            "For several motions, use jax.vmap."
        )
    return array


@eqx.filter_jit
def _velocity_status(problems: Problems, velocity: Array, lattice_velocity: Array) -> Array:
    velocity, lattice_velocity = jax.lax.stop_gradient((velocity, lattice_velocity))
    size = jnp.maximum(jnp.abs(velocity).max(), jnp.abs(lattice_velocity).max())
    periodic = problems.checks.is_periodic(velocity, lattice_velocity, size)
    finite = jnp.isfinite(velocity).all() & jnp.isfinite(lattice_velocity).all()
    return jnp.where(finite, jnp.where(periodic, 0, 2), 1)


@jax.jit
def _along(
    gradients: Gradients, velocity: Array, lattice_velocity: Array, guard: Array
) -> BiotDerivative:
    change = BiotDerivative(
        *gradients.along(velocity, lattice_velocity).tensors(), gradients.values
    )
    return jax.tree.map(lambda part: part * guard, change)


@jax.jit
def _over_box(
    gradients: Gradients, box: SplineBox, design: Design, cell: Cell, guard: Array
) -> BiotDerivative:
    def chain(in_points: Array, in_lattice: Array) -> Array:
        columns = (part.reshape(*part.shape[:2], -1) for part in (in_points, in_lattice))
        return pull_back(box, design, cell, *columns).reshape(-1, *in_points.shape[2:])

    in_design = jax.tree.map(chain, gradients.points, gradients.lattice)
    change = BiotDerivative(
        *jax.vmap(Coefficients.tensors, out_axes=-1)(in_design), gradients.values
    )
    return jax.tree.map(lambda part: part * guard, change)

"""Directions in a pytree of arguments, and a function's derivative along one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffbiot.errors import InputError
from diffbiot.geometry.cell import Cell
from diffbiot.verify.motions import random_motion

Function = Callable[[Any], Any]


def _is_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(n) or _is_numbers(n) for n in node)


def as_floats(tree: Any, name: str) -> Any:
    """With arrays of doubles for leaves. A list of numbers is one array, and NumPy's stay so."""

    def convert(leaf: Any) -> Any:
        xp = jnp if isinstance(leaf, jax.Array) else np
        return xp.asarray(leaf, dtype=float)

    try:
        tree = jax.tree.map(convert, tree, is_leaf=_is_numbers)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, arrays or a pytree of them.") from None
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        raise InputError(f"{name} must be finite.")
    return tree


def random_generator(seed: Any) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    return np.random.default_rng(seed)


def random_direction(x: Any, seed: int) -> Any:
    generator = random_generator(seed)

    def draw(part: Any) -> Any:
        if isinstance(part, Cell):
            return random_motion(part, generator)
        # No entry is so small that it would hide an error in its own derivative.
        shares = generator.uniform(0.25, 1, part.shape) * generator.choice([-1, 1], part.shape)
        return np.asarray(shares * (np.max(np.abs(part), initial=0) or 1))

    return jax.tree.map(draw, x, is_leaf=lambda node: isinstance(node, Cell))


def shaped_like(x: Any, direction: Any) -> Any:
    direction = as_floats(direction, "direction")
    (leaves, structure), (others, expected) = map(jax.tree.flatten, (direction, x))
    if structure != expected or list(map(np.shape, leaves)) != list(map(np.shape, others)):
        raise InputError("direction must have the structure and the shapes of x.")
    if not any(np.any(leaf) for leaf in leaves):
        raise InputError("direction is zero, which tests nothing.")
    return direction


def given_slope(gradient: Any, result: Any, direction: Any) -> Function:
    """From a Jacobian, or a function that gives one, of something that looks like `result`."""
    moves = jax.tree.leaves(direction)

    def along(value: Any, jacobian: Any) -> Any:
        parts = [jnp.asarray(part) for part in jax.tree.leaves(jacobian, is_leaf=_is_numbers)]
        expected = [np.shape(value) + move.shape for move in moves]
        if [part.shape for part in parts] != expected:
            raise InputError(
                f"The gradient has the shapes {[part.shape for part in parts]}, but the result's "
                f"axes followed by those of x give {expected}."
            )
        return sum(jnp.tensordot(p, m, axes=m.ndim) for p, m in zip(parts, moves, strict=True))

    return lambda x: jax.tree.map(along, result, gradient(x) if callable(gradient) else gradient)


def automatic_slope(function: Function, result: Any, direction: Any) -> Function:
    """Reverse mode for one number, as in `jax.grad`, and otherwise forward mode.

    If the function has only the other mode, as a `custom_vjp` or a `while_loop` has, then that.
    """

    def forward(x: Any) -> Any:
        return jax.jvp(function, (x,), (direction,))[1]

    reverse = given_slope(jax.jacrev(function), result, direction)
    is_number = sum(map(np.size, jax.tree.leaves(result))) == 1
    first, second = (reverse, forward) if is_number else (forward, reverse)

    def slope(x: Any) -> Any:
        try:
            return first(x)
        except (jax.errors.JAXTypeError, jax.errors.TracerArrayConversionError) as error:
            raise InputError(
                "JAX cannot differentiate this function. Write it with jax.numpy, or give "
                "its gradient as gradient=."
            ) from error
        except (TypeError, ValueError):
            return second(x)

    return slope

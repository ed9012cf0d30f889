"""What an objective asks of a Homogenizer: the cell problems that it needs, and their fields."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.biot import Biot, from_named
from diffbiot.homogenize.core import Solution, evaluate_with_fields
from diffbiot.homogenize.homogenizer import Homogenizer, identity_of, plain_cell, scaled
from diffbiot.homogenize.local_fields import Fields, Solved
from diffbiot.homogenize.problem import coefficient_shapes
from diffbiot.solvers.guard import one_or_nan


def solve_with_fields(
    homogenize: Homogenizer, cell: Cell, *, state: Any = None, tolerance: ArrayLike | None = None
) -> tuple[Solution, Fields]:
    """`Homogenizer.solve`, and the local fields from the same solve. They are NaN if it fails.

    In reverse mode the coefficients cost no further solve. A local measure costs one, if it is
    pulled back alone: a problem whose cotangent is zero takes no iteration.
    """
    inputs, (state, stopping) = homogenize._inputs(cell), homogenize._start(state, tolerance)
    inputs = inputs._replace(cell=plain_cell(cell))
    solution, vectors = evaluate_with_fields(homogenize._setup, inputs, state, stopping, False)
    factor = one_or_nan(solution.status)
    solved = solved_problems(homogenize, inputs.cell, solution.biot, vectors, factor)
    solution = replace(solution, biot=scaled(solution.biot, factor))
    return solution, Fields(inputs.cell, solved, stopping.tolerance)


def lent(fields: Fields, owner: Homogenizer, *, smooth: bool, log: list | None = None) -> Fields:
    """Fields for a `DesignCell`, which `owner.fields` then returns without solving.

    Args:
        fields: From the owner, or from a copy that is reduced, or rebuilt for the finer mesh.
        owner: The Homogenizer that a problem's functions call. JAX must not be tracing it.
        smooth: Whether peaks take their smooth form.
        log: A list to which every `Field` that is asked for is added.
    """
    record = None if log is None else log.append
    return replace(fields, _owner=identity_of(owner), _smooth=smooth, _raises=False, _record=record)


def solved_problems(
    homogenize: Homogenizer, cell: Cell, biot: Biot, state: Any, factor: Any
) -> dict[str, Solved]:
    """Elasticity and flow, as `Fields` takes them. The factor is NaN if their solve failed."""
    setup = homogenize._setup
    problems = [p for p in homogenize._problems[:2] if p.name not in setup.skipped]
    return {p.name: Solved.of(p, setup, cell, biot, state, factor) for p in problems}


def needed_by(homogenize: Homogenizer, function: Callable[[Biot], Any]) -> Homogenizer:
    """One that solves only the problems on which the function's result depends.

    If that cannot be told, as when the function raises, every problem stays.
    """
    return _needed(homogenize, lambda biot, _: function(biot), {})[0]


def needed_with_fields(
    homogenize: Homogenizer, cell: Cell, function: Callable[[Biot, Fields], Any]
) -> tuple[Homogenizer, tuple[str, ...]]:
    """`needed_by` for a function of local fields too, and the problems whose fields it reads."""
    cell = plain_cell(cell)

    def with_fields(biot: Biot, solved: dict[str, Solved]) -> Any:
        fields = Fields(cell, solved, homogenize._stopping.tolerance)
        return function(biot, lent(fields, homogenize, smooth=True))

    def unsolved(shapes: dict[str, Any]) -> dict[str, Solved]:
        return solved_problems(
            homogenize, cell, from_named(shapes), homogenize.cold_start(), jnp.ones(())
        )

    return _needed(homogenize, with_fields, jax.eval_shape(unsolved, _shapes(homogenize)))


def _shapes(homogenize: Homogenizer) -> dict[str, Any]:
    shapes = {"porosity": jax.ShapeDtypeStruct((), float)}
    for problem in homogenize._problems:
        shapes |= coefficient_shapes(problem)
    return shapes


def _needed(
    homogenize: Homogenizer, function: Callable[[Biot, Any], Any], solved: dict[str, Solved]
) -> tuple[Homogenizer, tuple[str, ...]]:
    shapes = _shapes(homogenize)

    def trace(*shapes: dict[str, Any]) -> Any:
        return jax.make_jaxpr(lambda named, rest: function(from_named(named), rest))(*shapes).jaxpr

    try:
        used = jax.tree.structure((shapes, solved)).unflatten(_used_inputs(trace(shapes, solved)))
        names, read = ([name for name in some if any(jax.tree.leaves(some[name]))] for some in used)
        names += [n for p in homogenize._problems if p.name in read for n in coefficient_shapes(p)]
        restricted = homogenize.only(*names)
        skipped = restricted._setup.skipped
        for problem in restricted._problems:
            if problem.name in skipped:
                shapes |= dict.fromkeys(coefficient_shapes(problem))
        # It may read a coefficient or a field, and then discard it.
        trace(shapes, {name: each for name, each in solved.items() if name not in skipped})
    except Exception:  # The function's first real call raises this again, for its caller to word.
        return homogenize, tuple(solved)
    return restricted, tuple(read)


def _used_inputs(jaxpr: Any, wanted: Sequence[bool] | None = None) -> list[bool]:
    """Whether each input of a traced function reaches a wanted output."""
    wanted = wanted or [True] * len(jaxpr.outvars)
    live = {id(out) for out, is_wanted in zip(jaxpr.outvars, wanted, strict=True) if is_wanted}
    for step in reversed(jaxpr.eqns):
        outputs = [id(out) in live for out in step.outvars]
        if not any(outputs):
            continue
        is_call = step.primitive.name == "jit"
        inputs = (
            _used_inputs(step.params["jaxpr"].jaxpr, outputs)
            if is_call
            else [True] * len(step.invars)
        )
        live |= {id(var) for var, is_used in zip(step.invars, inputs, strict=True) if is_used}
    return [id(var) in live for var in jaxpr.invars]

"""The evaluation of a problem whose functions read local fields or sizes.

The cell problems are solved once, as for any other problem. Each function is then differentiated
in the coefficients, in the shape and in the solutions. The last part goes back to the shape by one
adjoint solve. The solves are compiled apart from the functions, so that all problems share them.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffbiot.design.evaluator import (
    CellEvaluator,
    Linearized,
    Measured,
    Packed,
    SolvedCell,
    gradient_tolerance,
    pack,
    unpack,
)
from diffbiot.design.finer import FinerHomogenizer
from diffbiot.design.problem import Problem, called, function_values, named_functions
from diffbiot.design.qp import Vector
from diffbiot.design.result import FieldResult
from diffbiot.design.space import DesignSpace
from diffbiot.errors import DiffbiotWarning, InputError
from diffbiot.geometry.cell import Cell, DesignCell, topology_of
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.core import CellState
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.homogenize.local_fields import Fields
from diffbiot.homogenize.measures import Field
from diffbiot.homogenize.needs import lent, needed_with_fields, solved_problems
from diffbiot.homogenize.quantities import in_words
from diffbiot.homogenize.stationary import Settings, equilibrium

_LOOSEST = 1e-5  # A local value is only as accurate as the solver's residual, and not its square.
_TIGHTEST = 1e-8


def evaluator_for(
    problem: Problem, homogenize: Homogenizer, reference: Cell, gradients: str
) -> CellEvaluator:
    """A `LocalEvaluator`, if the problem needs one."""
    reduced, has_fields, is_local = _needs(problem, homogenize, reference)
    if not is_local:
        return CellEvaluator(problem, homogenize, reference, gradients)
    return LocalEvaluator(problem, homogenize, reference, gradients, reduced, has_fields)


def reads_fields(problem: Problem, homogenize: Homogenizer, reference: Cell) -> bool:
    """Whether a function of the problem asks for a local field."""
    return _needs(problem, homogenize, reference)[1]


def _needs(
    problem: Problem, homogenize: Homogenizer, reference: Cell
) -> tuple[Homogenizer, bool, bool]:
    """What must be solved, whether fields are read, and whether fields or sizes are."""
    asked, log = _Asked(), []

    def values(biot: Biot, fields: Fields) -> Any:
        fields = lent(fields, homogenize, smooth=True, log=log)
        return function_values(problem, biot, _design_cell(reference, fields, asked))

    reduced, _ = needed_with_fields(homogenize, reference, values)
    return reduced, bool(log), bool(log) or asked.was_asked


class _Asked:
    """Stands for `smooth=True`, and notes whether a field or a size has looked at it."""

    was_asked = False

    def __bool__(self) -> bool:
        self.was_asked = True
        return True


class _Group(NamedTuple):
    """Functions that are compiled together."""

    numbers: list[int]
    """Their places in `named_functions`."""
    read: tuple[str, ...]
    """The cell problems whose fields they read."""
    chain: Any


class LocalEvaluator(CellEvaluator):
    """Gives the smooth values with their gradients, and the exact values.

    Args:
        reduced: Without the cell problems that the functions do not need.
        reads_fields: False if they read only sizes.
    """

    smooths = True

    def __init__(
        self,
        problem: Problem,
        homogenize: Homogenizer,
        reference: Cell,
        gradients: str,
        reduced: Homogenizer,
        reads_fields: bool,
    ) -> None:
        self._set_up(problem, homogenize, reduced, gradients)
        self._owner, self._reads_fields = homogenize, reads_fields
        self._functions, groups, others = [], [], []
        solved = reduced._setup.discretizations  # Closed pores have no flow to solve for.
        for number, (name, function) in enumerate(named_functions(problem)):
            self._functions.append(function)
            read = tuple(own for own in _read_by(function, homogenize, reference) if own in solved)
            if read and gradients == "formulas":
                raise InputError(
                    f'gradients="formulas" has none for local fields, which {name!r} uses. '
                    'Use gradients="automatic".'
                )
            if read:
                groups.append(([number], read))
            else:
                others.append(number)
        self._groups = [
            _Group(numbers, read, jax.jit(partial(self._chain_of, numbers, read)))
            for numbers, read in [*groups, (others, ())]
            if numbers
        ]

    def on_finer_mesh(self, finer: FinerHomogenizer, cell: Cell) -> Measured:
        if not self._reads_fields:
            return super().on_finer_mesh(finer, cell)
        homogenize, refined, solution = finer.solve(cell, _LOOSEST)
        fields = _fields(homogenize, refined, solution.biot, solution.state, _LOOSEST)
        return self._measured(solution.biot, cell, fields)

    def local_fields(self, space: DesignSpace, design: Vector, warm_start: Any) -> Measured | None:
        if not self._reads_fields:
            return None
        solved, cell = self._solved(space, design, warm_start, 0), space(design)
        fields = _fields(self.homogenize, cell, solved.biot, solved.state, _TIGHTEST)
        return self._measured(solved.biot, cell, fields)

    def _values(self, solved: SolvedCell, cell: Cell) -> list[Array]:
        fields = _fields(self.homogenize, cell, solved.biot, solved.state, _TIGHTEST)
        # The result will say what there is to say of the final design.
        with warnings.catch_warnings(action="ignore", category=DiffbiotWarning):
            return function_values(self._problem, solved.biot, self._lending(cell, fields, False))

    def _tolerance(self, optimality: float) -> float:
        """A step gains about the square of the KKT measure, which must show above the error."""
        if not self._reads_fields:
            return super()._tolerance(optimality)
        return np.clip(0.1 * optimality**2, _TIGHTEST, _LOOSEST)

    def _linearized(self, space: DesignSpace, design: Vector, solved: SolvedCell) -> Linearized:
        biot, slopes, state, optimality = solved
        shared = (self.homogenize, space, design, biot, slopes, state, self._tolerance(optimality))
        found, hessian = {}, np.zeros((len(slopes),) * 2)
        for numbers, read, chain in self._groups:
            values, exact, jacobians, cotangents, curvature = chain(*shared)
            hessian = hessian if curvature is None else curvature
            for name in read:
                tolerance = gradient_tolerance(optimality)
                arguments = (space, design, state[name], cotangents[name], tolerance)
                jacobians = [jacobians[0] + _adjoints(name, self.homogenize, *arguments)]
            found |= dict(zip(numbers, zip(values, exact, jacobians, strict=True), strict=True))
        values, exact, jacobian = map(
            np.concatenate, zip(*(found[n] for n in sorted(found)), strict=True)
        )
        if count := len(self.targets.names):  # The misfit takes row 0.
            values, exact = (np.r_[self.targets.misfit(v[-count:]), v] for v in (values, exact))
            jacobian = np.vstack([0 * design, jacobian])
        return Linearized(values, jacobian, np.array(hessian), exact)

    def _chain_of(
        self,
        numbers: Sequence[int],
        read: tuple[str, ...],
        homogenize: Homogenizer,
        space: DesignSpace,
        design: Array,
        biot: Biot,
        slopes: Array,
        state: CellState,
        tolerance: Array,
    ) -> tuple:
        """Some functions' smooth and exact values, their gradients at fixed solutions, those of
        the first in the solutions, and the objective's Hessian in the coefficients."""

        def rows(packed: Packed, design: Array, varied: CellState, smooth: bool = True) -> tuple:
            cell, own = space(design), unpack(packed, biot)
            fields = _fields(homogenize, cell, own, state | varied, tolerance)
            cell = self._lending(cell, fields, smooth)
            values = [called(self._functions[n], own, cell).ravel() for n in numbers]
            return values, values

        arguments = (pack(biot), design, {name: state[name] for name in read})
        derivatives, values = jax.jacrev(rows, (0, 1, 2), has_aux=True)(*arguments)
        jacobians = [outer @ slopes + direct for outer, direct, _ in derivatives]
        hessian = None
        if numbers[0] == 0 and not read and not self._problem.match:
            hessian = jax.hessian(lambda *arguments: rows(*arguments)[0][0][0])(*arguments)
        return values, rows(*arguments, smooth=False)[0], jacobians, derivatives[0][2], hessian

    def _lending(self, cell: Cell, fields: Fields, smooth: bool, log: Any = None) -> DesignCell:
        return _design_cell(cell, lent(fields, self._owner, smooth=smooth, log=log), smooth)

    def _measured(self, biot: Biot, cell: Cell, fields: Fields) -> Measured:
        log: list[Field] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            measured = self.measured(biot, self._lending(cell, fields, False, log))
        said = (str(own.message) for own in caught if issubclass(own.category, DiffbiotWarning))
        return measured._replace(fields=tuple(map(summed_up, log)), warnings=tuple(said))


def _design_cell(cell: Cell, fields: Fields, smooth: Any) -> DesignCell:
    return DesignCell(cell.points, cell.lattice, topology_of(cell), fields, smooth)


def _read_by(function: Any, homogenize: Homogenizer, cell: Cell) -> tuple[str, ...]:
    """The cell problems whose solutions a function reads."""

    log: list[Field] = []

    def value(biot: Biot, fields: Fields) -> Array:
        fields = lent(fields, homogenize, smooth=True, log=log)
        return called(function, biot, _design_cell(cell, fields, True))

    read = needed_with_fields(homogenize, cell, value)[1]
    return read if log else ()


def _fields(
    homogenize: Homogenizer, cell: Cell, biot: Biot, state: CellState, tolerance: Any
) -> Fields:
    """From solutions that are known to have converged."""
    solved = solved_problems(homogenize, cell, biot, state, jnp.ones(()))
    return Fields(cell, solved, jnp.asarray(tolerance, dtype=float))


@partial(jax.jit, static_argnames="name")
def _adjoints(
    name: str,
    homogenize: Homogenizer,
    space: DesignSpace,
    design: Array,
    solution: Any,
    cotangents: Any,
    tolerance: Array,
) -> Float[Array, "row variable"]:
    """Turn gradients in a cell problem's solution into gradients in the design. NaN on failure."""
    problem = next(own for own in homogenize._problems if own.name == name)
    discretization = homogenize._setup.discretizations[name]
    # The guess is the solution, so only the adjoint problems take iterations.
    settings = Settings(solution, homogenize._stopping._replace(tolerance=tolerance), False)

    def solve(design: Array) -> Any:
        cell = space(design)
        parameters = discretization.parameters(problem, cell)
        return equilibrium(discretization, cell.points, parameters, settings)[0]

    return lax.map(jax.vjp(solve, design)[1], cotangents)[0]


def summed_up(field: Field) -> FieldResult:
    field = field.magnitude if field.shape else field
    with warnings.catch_warnings(action="ignore", category=DiffbiotWarning):
        peak = float(field.max(smooth=False))
    return FieldResult(
        name=field.name,
        label=in_words(field.name),
        phase=field._phase,
        values=np.asarray(field.at_points()),
        peak=peak,
        verified_peak=None,
        location=np.asarray(field.peak_location()),
        at_sharp_edge=field._sharp_edge_warning() is not None,
    )

"""From a design to a cell's coefficients and a problem's functions, with their gradients."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from diffbiot import checks
from diffbiot.design.driver import EvaluatedDesign
from diffbiot.design.finer import FinerHomogenizer
from diffbiot.design.problem import Problem, Shapes, function_rows, function_values, target_rows
from diffbiot.design.qp import Vector
from diffbiot.design.result import FieldResult
from diffbiot.design.space import DesignSpace
from diffbiot.design.targets import Targets
from diffbiot.errors import InputError, SolverError
from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.biot import Biot, from_named, named
from diffbiot.homogenize.core import Solution
from diffbiot.homogenize.formulas.linearized import formula_linearized
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.homogenize.needs import needed_by
from diffbiot.homogenize.slopes import solve_with_slopes
from diffbiot.homogenize.status import Status, error_of
from diffbiot.homogenize.voigt import from_voigt, to_voigt
from diffbiot.solvers.compiling import fast_jit

SOLVES = {"automatic": Homogenizer.solve, "formulas": formula_linearized}
"""The same solve, with each way of differentiating it."""

Packed = Float[Array, " entry"]
"""The distinct entries of all the coefficients in a `Biot`."""

_SYMMETRIC = ("stiffness", "coupling", "permeability", "diffusivity")
_UPPER = np.triu_indices(6)
_FROM_UPPER = np.zeros((6, 6), dtype=int)
_FROM_UPPER[_UPPER] = _FROM_UPPER.T[_UPPER] = np.arange(len(_UPPER[0]))


def coefficient_name(path: Any) -> str:
    """Of the leaf of a `Biot` at this path."""
    return jax.tree_util.keystr(path[-1:], simple=True)


def pack(biot: Biot) -> Packed:
    """Each entry costs a row of the Jacobian, so tensors known to be symmetric repeat none."""
    return ravel_pytree(jax.tree.map_with_path(_distinct, biot))[0]


def unpack(packed: Packed, like: Biot) -> Biot:
    """The inverse of `pack`, for the coefficients that `like` has."""

    def whole(path: Any, entries: Array, tensor: Array) -> Array:
        if not _is_symmetric(path, tensor):
            return entries
        return from_voigt(entries[_FROM_UPPER] if tensor.ndim == 4 else entries)

    unravel = ravel_pytree(jax.tree.map_with_path(_distinct, like))[1]
    return jax.tree.map_with_path(whole, unravel(packed), like)


def _is_symmetric(path: Any, tensor: Array) -> bool:
    """A user's own problem may give a `diffusivity` of another shape."""
    return coefficient_name(path) in _SYMMETRIC and tensor.shape in ((3, 3), (3, 3, 3, 3))


def _distinct(path: Any, tensor: Array) -> Array:
    if not _is_symmetric(path, tensor):
        return tensor
    return to_voigt(tensor)[_UPPER] if tensor.ndim == 4 else to_voigt(tensor)


def linearize(
    solve: Any,
    homogenize: Homogenizer,
    space: Callable[[Array], Cell],
    design: Any,
    warm_start: Any,
    tolerance: Any,
) -> tuple[Biot, Float[Array, "entry variable"], Array, Any]:
    """The coefficients, the Jacobian of their packed entries, the status and the next start."""
    if solve is Homogenizer.solve:
        solution, slopes = solve_with_slopes(homogenize, space, design, warm_start, tolerance)
        jacobian = _pack_columns(slopes)
    else:
        tolerance = jnp.asarray(tolerance, dtype=float)
        jacobian, solution = _jacobian(solve, homogenize, space, design, warm_start, tolerance)
    return solution.biot, jacobian, solution.status, solution.state


@fast_jit
def _pack_columns(slopes: Biot) -> Float[Array, "entry variable"]:
    return jax.vmap(pack, in_axes=-1, out_axes=-1)(slopes)


@fast_jit
def _jacobian(
    solve: Any, homogenize: Homogenizer, space: Any, design: Array, state: Any, tolerance: Array
) -> tuple[Float[Array, "entry variable"], Solution]:
    def packed(design: Array) -> tuple[Packed, Solution]:
        solution = solve(homogenize, space(design), state=state, tolerance=tolerance)
        return pack(solution.biot), solution

    return jax.jacrev(packed, has_aux=True)(design)


def check_status(status: Any) -> None:
    if int(status) != Status.OK:
        raise error_of(int(status))


def gradient_tolerance(optimality: float) -> float:
    """For the solvers. The gradients' error need only be well below the KKT measure."""
    return np.clip(0.02 * optimality, 1e-8, 1e-4)


class SolvedCell(NamedTuple):
    biot: Biot
    slopes: Float[Array, "entry variable"]
    state: Any
    optimality: float
    """The KKT measure, which set the solvers' tolerance."""


class Linearized(NamedTuple):
    """With a row for each of `function_rows`."""

    values: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray
    """Of the objective, in the coefficients."""
    exact: np.ndarray | None = None
    """If `values` are smooth forms."""


class Measured(NamedTuple):
    """A shape's exact values on one mesh."""

    biot: Biot
    values: np.ndarray
    """Those of `function_rows`."""
    fields: tuple[FieldResult, ...] = ()
    """Each time that a function asked for one."""
    warnings: tuple[str, ...] = ()


class CellEvaluator:
    """Evaluates a problem's functions. It solves only the cell problems that they need.

    Args:
        gradients: A key of `SOLVES`.
    """

    shapes: Shapes
    """Those of the functions. Like `targets`, they are known after the `first` evaluation."""
    targets: Targets
    smooths = False
    """Whether the search follows smooth forms, which differ from the exact values."""

    def __init__(
        self, problem: Problem, homogenize: Homogenizer, reference: Cell, gradients: str
    ) -> None:
        def rows(packed: Packed, design: Array, like: Biot, space: DesignSpace) -> Array:
            return function_rows(problem, unpack(packed, like), space(design))

        def chain(biot: Biot, slopes: Array, design: Array, space: DesignSpace) -> tuple:
            arguments = (pack(biot), design, biot, space)
            outer, direct = jax.jacrev(rows, (0, 1))(*arguments)
            curvature = jax.hessian(lambda *arguments: rows(*arguments)[0])
            hessian = np.zeros(()) if problem.match else curvature(*arguments)
            return rows(*arguments), outer @ slopes + direct, hessian

        reduced = needed_by(homogenize, lambda biot: function_values(problem, biot, reference))
        self._set_up(problem, homogenize, reduced, gradients)
        self._chain = jax.jit(chain)

    def first(self, space: DesignSpace, design: Vector) -> tuple[EvaluatedDesign, Any]:
        """Evaluate the initial design, from a cold start and to the tightest tolerance."""
        solved = self._solved(space, design, self.homogenize.cold_start(), 0)
        # Outside jit, so that a mistake in a function gives a plain error.
        values = self._values(solved, space(design))
        checks.untraced("optimize_cell", values)
        self.shapes = [value.shape for value in values]
        self.targets = Targets(*target_rows(self._problem, self.shapes))
        try:
            return self._evaluated(space, design, solved), solved.state
        except SolverError:
            raise InputError(
                "The objective, a constraint or a gradient is not finite at the initial design. "
                "Look for a division by zero, or a norm or root taken at zero."
            ) from None

    def __call__(
        self, space: DesignSpace, design: Vector, warm_start: Any, optimality: float
    ) -> tuple[EvaluatedDesign, Any]:
        """The evaluated design and the next warm start. A failure is raised.

        Args:
            optimality: The KKT measure.
        """
        solved = self._solved(space, design, warm_start, optimality)
        return self._evaluated(space, design, solved), solved.state

    def on_finer_mesh(self, finer: FinerHomogenizer, cell: Cell) -> Measured:
        # Functions of the points refer to the coarse mesh, which has the same shape.
        return self.measured(finer(cell), cell)

    def local_fields(self, space: DesignSpace, design: Vector, warm_start: Any) -> Measured | None:
        """A design with the local fields that the functions read, if they read any."""
        return None

    def measured(self, biot: Biot, cell: Cell) -> Measured:
        values = np.asarray(function_rows(self._problem, biot, cell))
        if not np.isfinite(values).all():
            raise SolverError("The objective or a constraint is not finite there.")
        return Measured(biot, values)

    def _set_up(
        self, problem: Problem, homogenize: Homogenizer, reduced: Homogenizer, gradients: str
    ) -> None:
        self._problem, self._solve = problem, SOLVES[gradients]
        self.homogenize = homogenize if _solves_all(reduced, homogenize) else reduced

    def _tolerance(self, optimality: float) -> float:
        return gradient_tolerance(optimality)

    def _solved(
        self, space: DesignSpace, design: Vector, warm_start: Any, optimality: float
    ) -> SolvedCell:
        biot, slopes, status, state = linearize(
            self._solve, self.homogenize, space, design, warm_start, self._tolerance(optimality)
        )
        check_status(status)
        return SolvedCell(biot, slopes, state, optimality)

    def _values(self, solved: SolvedCell, cell: Cell) -> list[Array]:
        return function_values(self._problem, solved.biot, cell)

    def _linearized(self, space: DesignSpace, design: Vector, solved: SolvedCell) -> Linearized:
        return Linearized(*map(np.array, self._chain(solved.biot, solved.slopes, design, space)))

    def _evaluated(self, space: DesignSpace, design: Vector, solved: SolvedCell) -> EvaluatedDesign:
        values, jacobian, hessian, exact = self._linearized(space, design, solved)
        if not all(np.isfinite(x).all() for x in (values, jacobian, exact) if x is not None):
            raise SolverError("The objective, a constraint or a gradient is not finite.")
        if count := len(self.targets.names):
            own, matched = slice(-count), slice(-count, None)
            evaluated = EvaluatedDesign(
                design, values[own], jacobian[own], solved.biot, jacobian[matched]
            )._replace(matched=values[matched], exact=values if exact is None else exact)
            return self.targets.scored(evaluated, np.zeros(count))
        hessian = hessian if np.isfinite(hessian).all() else np.zeros_like(hessian)
        slopes = np.array(solved.slopes)
        return EvaluatedDesign(design, values, jacobian, solved.biot, slopes, hessian, exact=exact)


def reduced_to(homogenize: Homogenizer, function: Callable[[Biot], Any]) -> Homogenizer:
    """Without the cell problems that a function does not need. If there are none, the same one."""
    reduced = needed_by(homogenize, function)
    return homogenize if _solves_all(reduced, homogenize) else reduced


def _solves_all(reduced: Homogenizer, homogenize: Homogenizer) -> bool:
    return reduced.cold_start().keys() == homogenize.cold_start().keys()


def completed(known: Biot, homogenize: Homogenizer, reduced: Homogenizer, cell: Cell) -> Biot:
    """All of a cell's coefficients, given the `known` ones that `reduced` solved for.

    If the other cell problems fail, their coefficients are NaN.
    """
    if reduced is homogenize:
        return known
    solved = {name: tensor for name, tensor in named(known).items() if tensor is not None}
    others = homogenize.only(*(named(known).keys() - solved.keys())).solve(cell).biot
    return from_named(named(others) | solved)


def unsolved_warning(*results: Biot) -> Iterator[str]:
    """A warning, if `completed` left a coefficient unknown."""
    leaves = jax.tree.leaves_with_path(results)
    names = dict.fromkeys(coefficient_name(path) for path, leaf in leaves if np.isnan(leaf).any())
    if names:
        yield (
            f"The design does not depend on the {' or the '.join(names)}, whose solve failed. "
            "The result has NaN in their place."
        )

"""From a cell to its Biot coefficients."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike
from threadpoolctl import threadpool_limits

from diffbiot import checks
from diffbiot.errors import InputError, silenced, warn
from diffbiot.fem.domain import Domain
from diffbiot.fem.precision import require_double_precision
from diffbiot.geometry.arguments import check_one_cell
from diffbiot.geometry.cell import Cell, DesignCell, topology_of, wants_smooth
from diffbiot.geometry.connectivity import has_voids
from diffbiot.geometry.elements import element_volumes
from diffbiot.geometry.mirrors import Mirror, Sector
from diffbiot.geometry.refine import refine
from diffbiot.geometry.topology import Topology
from diffbiot.geometry.validation import MeshChecks
from diffbiot.homogenize.added import as_problems, check_coefficients, check_replacements
from diffbiot.homogenize.batch import map_in_chunks
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.core import Inputs, Setup, Solution, evaluate, evaluate_with_fields
from diffbiot.homogenize.elasticity import Elasticity
from diffbiot.homogenize.flow import Flow
from diffbiot.homogenize.limits import check_fits
from diffbiot.homogenize.local_fields import Fields, Solved
from diffbiot.homogenize.locking import wall_coarseness, warn_of_locking
from diffbiot.homogenize.materials import Solid, by_region, solid_regions
from diffbiot.homogenize.mesh_check import MeshCheck
from diffbiot.homogenize.mixed import DisplacementPressure
from diffbiot.homogenize.problem import (
    CellProblem,
    LagrangeDiscretization,
    chosen_elements,
    coefficient_shapes,
    quadrature_degree,
)
from diffbiot.homogenize.quantities import QUANTITIES
from diffbiot.homogenize.status import FAILURES, Status, error_of
from diffbiot.solvers.guard import one_or_nan, one_or_raise
from diffbiot.solvers.jit_cache import make_room
from diffbiot.solvers.krylov import Stopping

T = TypeVar("T")

_FINER_TOLERANCE = 1e-4  # for values alone, which it gives to 1e-7
_VERIFY_TOLERANCE = 1e-6  # Errors scale with the stiffest region, however soft the whole cell is.


class Homogenizer(eqx.Module):
    """The Biot coefficients of a cell and of any deformation of it.

    Building one does the set-up that depends on the mesh alone. Calling it is a pure JAX function
    of the points, the lattice and the materials; a new shape recompiles nothing, but for the first
    one with strongly stretched pores.

    Args:
        cell: The reference cell.
        solid: One material, or a dict of them by region number or name.
        fluid_compressibility: γ, in 1/stress; 0 is incompressible.
        order: Of the displacement, 1 or 2. Flow always has Taylor–Hood elements. So has the solid
            at order 2, if a material given here has a Poisson's ratio above 0.45.
        problems: Further cell problems, such as `Diffusion()` or a `CellProblem` of your own.
        tolerance: The solvers' relative residual. Gradients have an error of about this size,
            and values of about its square.
        max_iterations: For each solver; reaching it is an error.

    Example:
        >>> homogenize = Homogenizer(cell, isotropic(young=1.0, poisson=0.3))
        >>> homogenize(cell).permeability
    """

    _setup: Setup
    _elasticity: Elasticity
    _flow: Flow
    _added: tuple[CellProblem, ...]
    _stopping: Stopping
    _coarseness: jax.Array
    _topology: Topology = eqx.field(static=True)
    _added_size: int = eqx.field(static=True)
    """The added problems' elements, each counted once for each component of its field."""

    def __init__(
        self,
        cell: Cell,
        solid: Solid,
        fluid_compressibility: float = 0.0,
        order: int = 2,
        *,
        problems: Sequence[CellProblem] = (),
        tolerance: float = 1e-8,
        max_iterations: int = 20_000,
        _mirrors: tuple[Mirror, ...] = (),
        _may_mix: bool = True,
    ) -> None:
        require_double_precision()
        check_one_cell(cell)
        order = checks.order("order", order)
        limit = np.int32(checks.whole("max_iterations", max_iterations))
        topology = self._topology = topology_of(cell)
        check_fits(topology, order)
        make_room()
        self._added = as_problems(problems)
        self._stopping = Stopping(as_tolerance(tolerance), jnp.asarray(limit))
        voids = has_voids(topology)
        has_pores = voids or bool(topology.fluid)
        compressibility = as_compressibility(fluid_compressibility)
        elasticity = Elasticity(_by_region(solid, topology), compressibility, order, has_pores)
        self._flow = Flow(voids)
        checks.untraced(
            "The set-up of a Homogenizer",
            (cell, elasticity.materials, self._added, tolerance),
            "Inside them, call it with the moved cell, solid= or problems=.",
        )
        self._elasticity = replace(elasticity, is_mixed=_may_mix and elasticity._needs_pressure())
        volumes = _checked_volumes(np.asarray(cell.points), topology)
        check_coefficients(self._added)
        self._added_size = sum(
            problem.components * int(chosen_elements(problem, cell).sum())
            for problem in self._added
        )
        check_fits(topology, order, added=self._added_size)  # again, now that they are counted
        coarseness = np.float64(wall_coarseness(cell, volumes))
        self._coarseness = jax.device_put(coarseness)
        warn_of_locking(self._elasticity, coarseness)

        drained = replace(self._elasticity, compressibility=np.zeros(()))  # γ may be a tracer.
        # The set-up's matrices are small, and BLAS threads would fight XLA's for the cores.
        with jax.core.eval_context(), threadpool_limits(1, "blas"):  # pyright: ignore[reportAttributeAccessIssue]
            sector, problems = Sector.of(cell, _mirrors), (drained, self._flow, *self._added)
            made = {problem.name: problem._discretize(cell, sector) for problem in problems}
            degree = quadrature_degree(topology.element, topology.element.of_order(1))
            solid_part = ~topology.is_fluid & sector.elements
            domain = Domain(topology.element, topology.elements[solid_part], degree)
            self._setup = Setup(
                MeshChecks(topology, sector.elements),
                domain if has_pores else None,
                {name: each for name, each in made.items() if each is not None},
                mirrors=_mirrors,
            )

    def __call__(
        self,
        cell: Cell,
        solid: Solid | None = None,
        *,
        fluid_compressibility: ArrayLike | None = None,
        problems: Sequence[CellProblem] | None = None,
    ) -> Biot:
        """The coefficients of `cell`, with the materials given here or else at set-up.

        `problems` replaces the added cell problems by others of the same classes, with other
        parameters. An inverted element, a cell that is not periodic or a solve that does not
        converge raises an error, under every JAX transformation too.
        """
        inputs = self._inputs(cell, solid, fluid_compressibility, problems, may_call_back=True)
        solution = evaluate(self._setup, inputs, self.cold_start(), self._stopping, True)
        return scaled(solution.biot, one_or_raise(solution.status, FAILURES))

    def solve(
        self,
        cell: Cell,
        solid: Solid | None = None,
        *,
        fluid_compressibility: ArrayLike | None = None,
        problems: Sequence[CellProblem] | None = None,
        state: Any = None,
        tolerance: ArrayLike | None = None,
    ) -> Solution:
        """Like a call, but a failure is flagged in the result, and the solvers can start warm.

        Args:
            cell: Any shape of the mesh given at set-up.
            solid: Replaces the one given at set-up.
            fluid_compressibility: Replaces the one given at set-up.
            problems: Replace the added ones, by others of the same classes.
            state: The `state` of an earlier solution on a similar shape, or `cold_start()`.
            tolerance: Replaces the one given at set-up.
        """
        inputs = self._inputs(cell, solid, fluid_compressibility, problems)
        solution = evaluate(self._setup, inputs, *self._start(state, tolerance), False)
        return replace(solution, biot=scaled(solution.biot, one_or_nan(solution.status)))

    def fields(self, cell: Cell, solid: Solid | None = None) -> Fields:
        """The stress in the solid and the flow in the pores, ready for any load.

        Like a call, this is a pure JAX function, and it raises if a solve fails.

        Args:
            cell: Any shape of the mesh given at set-up.
            solid: Replaces the one given at set-up.

        Returns:
            The solved cell, whose methods take a load and give a `Field`.

        Example:
            >>> homogenize.fields(cell).von_mises(stress=np.diag([1.0, 0.0, 0.0])).max()
        """
        inputs, smooth = self._inputs(cell, solid, may_call_back=True), wants_smooth(cell)
        given = cell._fields if isinstance(cell, DesignCell) and solid is None else None
        if given is not None and given._owner is not None and given._owner == identity_of(self):
            return replace(given, _smooth=given._smooth or smooth)
        if isinstance(cell, DesignCell):
            warn(
                "These fields are not those of the Homogenizer that optimize_cell was given. They "
                "cost a solve of their own, and are not checked on the finer mesh."
            )

        cell, solved = plain_cell(cell), {}
        inputs = Inputs(cell, inputs.problems[:2])
        # One at a time, so that `jit` drops a problem whose fields nothing reads.
        for problem in inputs.problems:
            if problem.name not in self._setup.skipped:
                setup = self.only(*coefficient_shapes(problem))._setup
                solution, state = evaluate_with_fields(
                    setup, inputs, setup.zeros(), self._stopping, True
                )
                factor = one_or_raise(solution.status, FAILURES)
                solved[problem.name] = Solved.of(problem, setup, cell, solution.biot, state, factor)
        return Fields(cell, solved, self._stopping.tolerance, _smooth=smooth, _raises=True)

    def map(
        self,
        cells: Cell,
        *,
        chunk_size: int | None = None,
        devices: Sequence[Any] | None = None,
        on_failure: Literal["raise", "flag"] = "raise",
    ) -> Solution:
        """Solve a batch of cells, such as `jax.vmap(box)(designs)`. The result has no `state`.

        Args:
            cells: Shapes of the mesh given at set-up, stacked along a first axis.
            chunk_size: How many cells a device solves together, under `vmap`. The default is 1 on
                a CPU, where more gain nothing, and 8 on an accelerator.
            devices: Over which to shard the batch; by default all local ones.
            on_failure: Raise an error that gives the bad cell's index, or flag it in `status`.
        """
        if not isinstance(cells, Cell) or cells.points.ndim != 3 or not len(cells.points):
            raise InputError("map takes a batch of cells, such as jax.vmap(box)(designs).")
        if on_failure not in ("raise", "flag"):
            raise InputError(f"on_failure must be 'raise' or 'flag', not {on_failure!r}.")
        if chunk_size is None:
            chunk_size = 1 if jax.default_backend() == "cpu" else 8
        chunk_size = checks.whole("chunk_size", chunk_size)
        devices = tuple(devices or jax.local_devices())
        solution = map_in_chunks(_without_state, self, cells, chunk_size, devices)
        if on_failure == "flag":
            return solution
        factor = jnp.prod(one_or_raise(solution.status, FAILURES))
        return eqx.tree_at(lambda s: s.biot, solution, scaled(solution.biot, factor))

    def cold_start(self) -> Any:
        """The `state` to begin a loop or a `lax.scan` with."""
        return self._setup.zeros()

    def only(self, *coefficients: str) -> "Homogenizer":
        """A Homogenizer that solves only the cell problems which give these coefficients.

        The other problems' coefficients are None. `optimize_cell` does this by itself.

        Example:
            >>> homogenize.only("permeability")(cell).permeability
        """
        skipped = left_out(self._problems, coefficients)
        kept = {n: each for n, each in self._setup.discretizations.items() if n not in skipped}
        skipped = tuple(sorted({*skipped, *self._setup.skipped}))
        setup = replace(self._setup, discretizations=kept, skipped=skipped)
        return eqx.tree_at(lambda homogenize: homogenize._setup, self, setup)

    def verify(self, cell: Cell) -> MeshCheck:
        """Solve on the cell's mesh and on one with every edge halved, to see how good the first is.

        The finer mesh has eight times the elements, and the same shape. This is no JAX function.

        Example:
            >>> print(homogenize.verify(cell))
        """
        checks.untraced("verify", (self, cell))
        check_refined_fits(self)
        return on_finer_mesh(self, cell, self(cell))

    @property
    def _problems(self) -> tuple[CellProblem, ...]:
        return self._elasticity, self._flow, *self._added

    def _start(self, state: Any, tolerance: ArrayLike | None) -> tuple[Any, Stopping]:
        stopping = self._stopping
        if tolerance is not None:
            stopping = stopping._replace(tolerance=as_tolerance(tolerance))
        if state is None:
            return self.cold_start(), stopping
        _check_state(state, self._setup)
        return state, stopping

    def _inputs(
        self,
        cell: Cell,
        solid: Solid | None = None,
        compressibility: ArrayLike | None = None,
        problems: Sequence[CellProblem] | None = None,
        *,
        may_call_back: bool = False,
    ) -> Inputs:
        require_double_precision()
        check_one_cell(cell)
        if topology_of(cell).digest != self._topology.digest:
            raise InputError(
                "This Homogenizer was built for another mesh. Give it the same cell, moved or "
                "not, or build a new one."
            )
        elasticity = self._elasticity
        if solid is not None:
            elasticity = replace(elasticity, materials=_by_region(solid, self._topology))
            warn_of_locking(elasticity, self._coarseness, at_run_time=may_call_back)
        if compressibility is not None:
            elasticity = replace(elasticity, compressibility=as_compressibility(compressibility))
        added = self._added
        if problems is not None:
            added = as_problems(problems)
            check_replacements(added, self._added, cell)
        return Inputs(cell, (elasticity, self._flow, *added))

    # By identity, so that `jax.jit(homogenize)` need not hash its arrays.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # pyright: ignore[reportAssignmentType]

    def __repr__(self) -> str:
        solid = self._setup.discretizations.get(self._elasticity.name)
        size = f", {3 * solid.spaces[0].count} elastic unknowns" if solid else ""
        return f"Homogenizer({self._topology}{size}{''.join(f', {p.name}' for p in self._added)})"


def left_out(problems: Sequence[CellProblem], coefficients: Sequence[str]) -> set[str]:
    """The names of the problems that give none of these coefficients."""
    gives = {problem.name: coefficient_shapes(problem) for problem in problems}
    known = ["porosity", *(name for names in gives.values() for name in names)]
    for name in coefficients:
        if name not in known:
            hint = checks.suggestion(name, known)
            if name in QUANTITIES:
                hint = f"Name those that it follows from, among: {', '.join(known)}."
            raise InputError(f"No cell problem gives {name!r}. {hint}")
    return {name for name, own in gives.items() if own.keys().isdisjoint(coefficients)}


def elastic_discretization(
    homogenize: Homogenizer,
) -> LagrangeDiscretization | DisplacementPressure:
    found = homogenize._setup.discretizations.get(homogenize._elasticity.name)
    if not isinstance(found, LagrangeDiscretization | DisplacementPressure):
        raise InputError("This needs the elastic problem, which only() has left out.")
    return found


def check_refined_fits(homogenize: Homogenizer) -> None:
    order = homogenize._elasticity.order
    check_fits(homogenize._topology, order, halvings=1, added=homogenize._added_size)


def rebuilt_for(
    homogenize: Homogenizer,
    cell: Cell,
    *,
    tolerance: float = _FINER_TOLERANCE,
    mirrors: tuple[Mirror, ...] | None = None,
) -> Homogenizer:
    """With the same materials, order and problems, for another mesh of the same regions."""
    with silenced():  # said already
        rebuilt = Homogenizer(
            cell,
            homogenize._elasticity.materials,
            float(homogenize._elasticity.compressibility),
            homogenize._elasticity.order,
            problems=homogenize._added,
            tolerance=tolerance,
            max_iterations=int(homogenize._stopping.max_iterations),
            _mirrors=homogenize._setup.mirrors if mirrors is None else mirrors,
            _may_mix=homogenize._elasticity.is_mixed,
        )
    solved = [p for p in homogenize._problems if p.name not in homogenize._setup.skipped]
    return rebuilt.only(*(name for problem in solved for name in coefficient_shapes(problem)))


def on_sector(homogenize: Homogenizer, cell: Cell, mirrors: tuple[Mirror, ...]) -> Homogenizer:
    """One that solves only the sector between those of the cell's mirrors that its materials have.

    It serves shapes that keep the mirrors, for coefficients and their first derivatives alone.
    """
    problems = homogenize._inputs(cell).problems
    mirrors = tuple(m for m in mirrors if all(problem._allows(m) for problem in problems))
    if not mirrors:
        return homogenize
    tolerance = float(homogenize._stopping.tolerance)
    return rebuilt_for(homogenize, cell, tolerance=tolerance, mirrors=mirrors)


def without_pressure(homogenize: Homogenizer, cell: Cell) -> Homogenizer:
    """One with displacement elements alone, however its solid may lock."""
    elasticity = replace(homogenize._elasticity, is_mixed=False)
    plain = eqx.tree_at(lambda own: own._elasticity, homogenize, elasticity)
    return rebuilt_for(plain, cell, tolerance=float(homogenize._stopping.tolerance))


def on_finer_mesh(homogenize: Homogenizer, cell: Cell, biot: Biot) -> MeshCheck:
    """`biot` holds the cell's coefficients on its own mesh."""
    finer = refine(cell)
    return MeshCheck(biot, rebuilt_for(homogenize, finer, tolerance=_VERIFY_TOLERANCE)(finer))


def identity_of(homogenize: Homogenizer) -> str | None:
    """Equal for Homogenizers that give the same local fields. None if JAX traces the materials."""
    elasticity = homogenize._elasticity
    if checks.is_traced(elasticity.materials):
        return None
    digest = hashlib.sha256(f"{homogenize._topology.digest} {elasticity.order}".encode())
    for leaf in jax.tree.leaves(elasticity.materials):
        digest.update(np.asarray(leaf, dtype=float).tobytes())
    return digest.hexdigest()


def plain_cell(cell: Cell) -> Cell:
    """Without what an optimizer attached, which would be compiled into the solve."""
    return Cell(cell.points, cell.lattice, topology_of(cell))


def _by_region(solid: Solid, topology: Topology) -> dict[int, Any]:
    return dict(zip(solid_regions(topology), by_region(solid, topology), strict=True))


def as_compressibility(value: ArrayLike) -> jax.Array:
    known = checks.known("fluid_compressibility", value)
    if known is not None and known < 0:
        raise InputError(f"fluid_compressibility must not be negative, but it is {known:g}.")
    return jnp.asarray(value, dtype=float) if known is None else jnp.asarray(known)


def as_tolerance(value: ArrayLike) -> jax.Array:
    known = checks.known("tolerance", value)
    if known is not None and not 0 < known <= 1e-2:
        raise InputError(f"tolerance must be above 0 and at most 0.01, not {known:g}.")
    return jnp.asarray(value, dtype=float) if known is None else jnp.asarray(known)


def _checked_volumes(points: np.ndarray, topology: Topology) -> np.ndarray:
    """`Cell.moved` lets any shape pass, and a bad one here would spoil every later solve."""
    if not np.isfinite(points).all():
        raise error_of(Status.NOT_FINITE)
    volumes = element_volumes(topology.element, points, topology.elements)
    if not (volumes > 0).all():
        raise error_of(Status.INVERTED)
    return volumes


def _check_state(state: Any, setup: Setup) -> None:
    expected = jax.eval_shape(setup.zeros)
    if not isinstance(state, dict) or jax.tree.map(np.shape, state) != jax.tree.map(
        np.shape, expected
    ):
        raise InputError(
            "state must be cold_start(), or the state of one solution on the same mesh and with "
            "the same order, as in solve(cell, state=solution.state)."
        )


def _without_state(homogenize: Homogenizer, cell: Cell) -> Solution:
    solution = homogenize.solve(cell)
    return Solution(solution.biot, solution.status, solution.iterations, None)


@jax.jit
def scaled(coefficients: T, factor: ArrayLike) -> T:
    return jax.tree.map(lambda coefficient: coefficient * factor, coefficients)

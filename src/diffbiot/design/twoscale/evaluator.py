"""From the subdomains' designs, through both scales, to the part's compliance and flux."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffbiot.design.driver import EvaluatedDesign, Failure, PoolError, attempt
from diffbiot.design.evaluator import (
    check_status,
    completed,
    linearize,
    pack,
    reduced_to,
    unpack,
)
from diffbiot.design.feasible_set import FeasibleSet
from diffbiot.design.finer import FinerHomogenizer
from diffbiot.design.qp import Vector
from diffbiot.design.space import DesignSpace
from diffbiot.design.twoscale.method import LocalStep, local_step
from diffbiot.design.twoscale.problem import PartProblem, linear_merit
from diffbiot.design.twoscale.subdomains import Designs
from diffbiot.errors import DiffbiotError, InputError, SolverError
from diffbiot.homogenize.biot import Biot
from diffbiot.homogenize.homogenizer import Homogenizer
from diffbiot.macro.adjoint import Gradient, Sensitivities, sensitivities
from diffbiot.run.pool import Pool

_TOLERANCE = np.float64(1e-6)  # of the gradients; the values are good to about its square


class LinearizedCell(NamedTuple):
    coefficients: Biot
    jacobian: Float[np.ndarray, "entry variable"]
    """Of the packed coefficients."""
    status: int


class CellWorker:
    """The jobs on one cell at a time. Each worker process has one of these.

    It remembers each sample's last solution as a warm start. A job that runs on another worker
    starts cold, which changes its result only within the solvers' tolerance.
    """

    def __init__(
        self,
        homogenize: Homogenizer,
        space: DesignSpace,
        keep_volume: bool,
        held: Bool[np.ndarray, " variable"] | None,
    ) -> None:
        self._homogenize, self._space = homogenize, space
        self._keep_volume, self._held = keep_volume, held
        self._reduced = poroelastic(homogenize)
        self._warm_starts: dict[int, Any] = {}

    def linearize(self, sample: int, design: Vector) -> LinearizedCell:
        warm_start = self._warm_starts.get(sample) or self._reduced.cold_start()
        biot, jacobian, status, self._warm_starts[sample] = linearize(
            Homogenizer.solve, self._reduced, self._space, design, warm_start, _TOLERANCE
        )
        return LinearizedCell(jax.device_get(biot), np.asarray(jacobian), int(status))

    def completed(self, known: Biot, design: Vector) -> Biot:
        cell = self._space(design)
        return jax.device_get(completed(known, self._homogenize, self._reduced, cell))

    def on_finer_mesh(self, design: Vector) -> Biot | Failure:
        return attempt(lambda: jax.device_get(self._finer(self._space(design))))

    def step(self, *arguments: Any) -> LocalStep:
        return local_step(self._feasible, *arguments)

    @cached_property
    def _feasible(self) -> FeasibleSet:
        return FeasibleSet(self._space, self._keep_volume, self._held)

    @cached_property
    def _finer(self) -> FinerHomogenizer:
        return FinerHomogenizer(self._reduced, self._space.reference)


class CellWorkers:
    """A `CellWorker` in each process of a pool."""

    def __init__(self, problem: PartProblem, pool: Pool) -> None:
        space = problem.feasible.space
        self._workers = pool.workers(
            CellWorker, problem.homogenize, space, problem.keep_volume, problem.held
        )

    def map(self, method: str, jobs: Iterable[tuple]) -> list:
        """Call a method with each job's arguments. The n-th job prefers the worker it had last."""
        try:
            found = list(self._workers.map(method, dict(enumerate(jobs))).values())
        except DiffbiotError as error:  # Jobs return their own failures, so this is the pool's.
            raise PoolError(error) from error
        for failure in found:
            if isinstance(failure, Failure):
                raise SolverError(failure.reason)
        return found


def poroelastic(homogenize: Homogenizer) -> Homogenizer:
    """Without the cell problems whose coefficients a part does not use."""
    return reduced_to(
        homogenize, lambda b: (b.stiffness, b.coupling, b.storage, b.permeability, b.porosity)
    )


class PartEvaluator:
    """Evaluates the compliance and the flux. Workers solve the cells, and this process the part."""

    def __init__(self, problem: PartProblem, workers: CellWorkers) -> None:
        self._problem, self._workers = problem, workers

    def first(self, designs: Designs) -> EvaluatedDesign:
        """Evaluate the initial design, and refuse a part whose flux no shape can change."""
        (cell,) = self._cells(0, designs)
        permeability = cell.coefficients.permeability
        if permeability is not None and not np.any(permeability):
            raise InputError(
                "The cell's pores do not connect, and no change of shape joins them. Start from a "
                "cell that lets fluid through; 'diffbiot inspect' shows which way it is open."
            )
        evaluated = self._evaluated(0, designs, [cell])
        (_, flux), (_, slopes) = evaluated.values, evaluated.jacobian
        slope = np.linalg.norm(slopes @ self._problem.feasible.whitening)
        fluxes = self._solved(0, evaluated.coefficients).state.flux.values()
        if not slope > 1e-6 * max(map(abs, [flux, *fluxes])):
            raise InputError(
                f"The flux through {self._problem.options.outlet!r} is {flux:.4g} whatever the "
                "cell's shape. Drive the flow by two patches with different pressures."
            )
        return evaluated

    def __call__(self, stage: int, designs: Designs) -> EvaluatedDesign:
        """A failure, of a cell or of the part, is raised."""
        return self._evaluated(stage, designs, self._cells(stage, designs))

    def on_finer_mesh(self, stage: int, designs: Designs) -> Float[np.ndarray, "2"]:
        """The compliance and the flux, with every edge of the cells halved."""
        cells = self._workers.map("on_finer_mesh", zip(self._samples(stage, designs)))
        solved = self._solved(stage, _stacked(*cells))
        return np.array([solved.compliance, solved.flux])

    def by_element(self, stage: int, evaluated: EvaluatedDesign, complete: bool) -> Biot:
        """The coefficients of each of the part's elements.

        Args:
            complete: Solve for those too that the part does not use.
        """
        samples, homogenize = evaluated.coefficients, self._problem.homogenize
        if complete and poroelastic(homogenize) is not homogenize:
            designs = enumerate(self._samples(stage, evaluated.design))
            jobs = ((taken(samples, sample), design) for sample, design in designs)
            samples = _stacked(*self._workers.map("completed", jobs))
        return jax.device_put(taken(samples, self._problem.samplings[stage].of_element))

    def _samples(self, stage: int, designs: Designs) -> Designs:
        return self._problem.samplings[stage].weights @ designs

    def _cells(self, stage: int, designs: Designs) -> list[LinearizedCell]:
        cells = self._workers.map("linearize", enumerate(self._samples(stage, designs)))
        for cell in cells:
            check_status(cell.status)
        return cells

    def _solved(self, stage: int, samples: Biot) -> Sensitivities:
        problem = self._problem
        biot = taken(samples, problem.samplings[stage].of_element)
        return sensitivities(problem.part, biot, problem.options.outlet)

    def _evaluated(
        self, stage: int, designs: Designs, cells: list[LinearizedCell]
    ) -> EvaluatedDesign:
        weights, of_element = self._problem.samplings[stage]
        samples = _stacked(*(cell.coefficients for cell in cells))
        solved = self._solved(stage, samples)
        outer = np.zeros((len(cells), 2, len(cells[0].jacobian)))
        for row, gradient in enumerate((solved.compliance_gradient, solved.flux_gradient)):
            np.add.at(outer[:, row], of_element, _packed_slopes(gradient, cells[0].coefficients))
        inner = np.array([own @ cell.jacobian for own, cell in zip(outer, cells, strict=True)])
        pairs = zip(designs, np.tensordot(weights, inner, (0, 0)), strict=True)
        jacobian = np.stack([self._problem.feasible.along(*pair) for pair in pairs], axis=1)
        values = np.array([solved.compliance, solved.flux])
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            raise SolverError("The compliance, the flux or a gradient is not finite.")
        return EvaluatedDesign(designs, values, jacobian, samples)


def taken(samples: Biot, index: Any) -> Biot:
    """Index every coefficient along its first axis."""
    return jax.tree.map(lambda tensors: np.asarray(tensors)[index], samples)


def _stacked(*cells: Biot) -> Biot:
    return jax.tree.map(lambda *tensors: np.stack(tensors), *cells)


@jax.jit
def _packed_slopes(gradients: Gradient, like: Biot) -> Float[Array, "element entry"]:
    """Each element's gradient, in the packed entries of its coefficients."""
    slopes = jax.grad(lambda packed, gradient: linear_merit(gradient, unpack(packed, like)))
    return jax.vmap(slopes, (None, 0))(jnp.zeros_like(pack(like)), gradients)

"""What all cell problems share: coefficients that are stationary values of an energy.

For load cases c and d, with fields u_c and u_d, let

    W_cd(x, θ, u) = ∫ density(θ; u_c, u_d) dy,

where x is the mesh's points, θ the problem's parameters, and the density is symmetric and
bilinear in the two cases, their loads included. The fields solve ∂W_cc/∂u_c = 0, which makes
every W_cd stationary in both of its fields. So

- the error of W is the square of the solver's, and
- dW = ∂W/∂x dx + ∂W/∂θ dθ: a first derivative needs no solve.

The partial derivatives are not stationary. The rule below therefore takes the fields from
`equilibrium`, which has a derivative of its own, and so derivatives of any order are right.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from diffbiot import checks
from diffbiot.fem.domain import Domain, QuadratureGeometry, ScatterIndices
from diffbiot.fem.space import Space
from diffbiot.geometry.cell import Cell
from diffbiot.homogenize.status import FAILURES, Status
from diffbiot.solvers.compiling import constant, fast_jit
from diffbiot.solvers.implicit import ConstrainedSystem, solve
from diffbiot.solvers.krylov import Report, Stopping, Vector


class Sample(NamedTuple):
    """One load case at one point, as a cell problem's `density` gets it."""

    gradient: Float[Array, "component 3"]
    """∂u_i/∂y_j of the periodic field u, which is the problem's unknown."""
    values: Any
    """The velocity and the pressure in Stokes flow; None in other problems."""
    load: Any
    """This case's part of the problem's `loads`."""


# In a batch of samples, element and point come first and the case last.
_BY_POINT = Sample(gradient=0, values=0, load=None)  # pyright: ignore[reportArgumentType]


class Discretization(eqx.Module):
    """A cell problem on one mesh: its unknowns and its assembly."""

    domain: eqx.AbstractVar[Domain]

    @property
    @abstractmethod
    def spaces(self) -> tuple[Space, ...]:
        """One for each of the fields."""

    @abstractmethod
    def parameters(self, problem: Any, cell: Cell) -> Array:
        """θ, from the `CellProblem` that this was made for."""

    def accepts(self, parameters: Array) -> Bool[Array, ""]:
        """Whether the problem has a solution with these parameters."""
        return jnp.asarray(True)

    def for_shape(self, points: Array) -> "Discretization":
        """The same equations, with the preconditioner that suits a shape, unless JAX traces it."""
        return self

    @property
    @abstractmethod
    def indices(self) -> Any:
        """The batched numbers that `sample` needs."""

    @abstractmethod
    def zeros(self) -> Vector:
        """Fields that are zero, for a cold start."""

    @abstractmethod
    def pad(self, fields: Vector) -> Any:
        """The fields as `sample` takes them, with the real load cases alone."""

    @abstractmethod
    def sample(
        self, geometry: QuadratureGeometry, indices: Any, parameters: Any, padded: Any
    ) -> tuple[Any, Sample]:
        """Each element's properties, and every case at every point of a batch."""

    @abstractmethod
    def density(self, properties: Any, a: Sample, b: Sample) -> Float[Array, ""]:
        """The energy density of two cases at one point."""

    @abstractmethod
    def assemble(self, points: Array, parameters: Any) -> tuple[ConstrainedSystem, Vector]:
        """The matrix and the loads of ∂W_cc/∂u_c = 0."""


def for_all_pairs(function: Any) -> Any:
    """Lift `function(properties, a, b)` to a batch, giving [element, point, ..., c, d]."""
    pairs = jax.vmap(jax.vmap(function, (None, None, -1), -1), (None, -1, None), -2)
    at_points = jax.vmap(pairs, (None, _BY_POINT, _BY_POINT))
    in_elements = jax.vmap(at_points, (0, _BY_POINT, _BY_POINT))
    return lambda properties, sample: in_elements(properties, sample, sample)


def _symmetric(pairs: Array) -> Array:
    return (pairs + pairs.T) / 2


@partial(fast_jit, in_batches=True)
def energy(
    problem: Discretization, points: Array, parameters: Any, fields: Vector
) -> Float[Array, "case case"]:
    """W_cd for any fields."""
    problem = constant(problem)
    padded = problem.pad(fields)

    def kernel(geometry: QuadratureGeometry, indices: Any) -> Array:
        densities = for_all_pairs(problem.density)(
            *problem.sample(geometry, indices, parameters, padded)
        )
        return jnp.tensordot(geometry.weights, densities)

    total = problem.domain.integrate(points, kernel, problem.indices)
    return _symmetric(total)


def _has_many_cases(_problem: Any, _points: Any, _parameters: Any, fields: Vector, *_: Any) -> bool:
    return jax.tree.leaves(fields)[0].shape[-1] > 4


@partial(fast_jit, in_batches=True, adds_wide_rows=_has_many_cases)
def energy_and_slopes(
    problem: Discretization,
    points: Array,
    parameters: Any,
    fields: Vector,
    half: Array | None = None,
) -> tuple[Float[Array, "case case"], Float[Array, "point 3 pair"]]:
    """W, and ∂W/∂x for each pair of cases in the upper triangle.

    A move y → y + V changes volumes by div V and gradients by −∇u ∇V. With the flux τ_d, which
    JAX finds as the density's derivative in the other case's gradient,

        δW_cd = ∫ density div V − τ_d : (∇u_c ∇V) − τ_c : (∇u_d ∇V).

    That costs a fraction of reverse mode from the points, and serves any number of derivatives.
    With `half`, 0 or 1, it gives only the share of that half of the elements.
    """
    problem = constant(problem)
    padded, domain, batches = problem.pad(fields), problem.domain, problem.indices
    if half is not None:
        domain, batches = domain.half(half, batches)

    def flux(properties: Any, case: Sample) -> Array:
        def density(gradient: Array) -> Array:
            return problem.density(properties, case._replace(gradient=gradient), case)

        return jax.grad(density)(case.gradient)

    fluxes = jax.vmap(jax.vmap(jax.vmap(flux, (None, -1), -1), (None, _BY_POINT)), (0, _BY_POINT))

    def kernel(geometry: QuadratureGeometry, indices: Any) -> list[Array]:
        properties, sample = problem.sample(geometry, indices, parameters, padded)
        cases = sample.gradient.shape[-1]
        densities = for_all_pairs(problem.density)(properties, sample)
        shapes = geometry.gradients(domain.geometry) * geometry.weights[..., None, None]
        # The axes are in the order that the products give them, so no large array is transposed.
        by_point = (((2,), (2,)), ((0, 1), (0, 1)))
        work = lax.dot_general(fluxes(properties, sample), sample.gradient, by_point)
        turning = jnp.einsum("eqal,eqldjc->eadjc", shapes, work).reshape(-1, 3 * cases**2)
        (c, d), places = np.triu_indices(cases), np.arange(3 * cases**2).reshape(cases, 3, cases)
        swelling = jnp.einsum("eqaj,eqp->eajp", shapes, densities[..., c, d])
        slopes = swelling.reshape(len(turning), -1)
        slopes -= turning[:, places[c, :, d].T.ravel()] + turning[:, places[d, :, c].T.ravel()]
        return [jnp.tensordot(geometry.weights, densities)[None], slopes.reshape(swelling.shape)]

    targets = [domain.total, ScatterIndices(domain.nodes, len(points))]
    value, slopes = domain.assemble(points, kernel, targets, batches)
    return _symmetric(value[0]), slopes


def from_pairs(upper: Float[Array, "pair ..."], cases: int) -> Float[Array, "case case ..."]:
    """The symmetric matrix with this upper triangle."""
    places, pairs = np.zeros((cases, cases), dtype=int), np.triu_indices(cases)
    places[pairs] = places.T[pairs] = np.arange(len(pairs[0]))
    return upper[places]


class Settings(eqx.Module):
    """Solver settings: the initial guess and when to stop. They are not differentiated."""

    guess: Vector
    stopping: Stopping
    raises: bool = eqx.field(static=True)
    """Whether a solve inside a derivative raises when it fails, or gives NaN."""


def equilibrium(
    problem: Discretization, points: Array, parameters: Any, settings: Settings
) -> tuple[Vector, Report]:
    """The fields that make the energy stationary, differentiable to any order."""
    shape, material = lax.stop_gradient((points, parameters))
    assembled = _assembled(problem.for_shape(shape), shape, material)
    if not checks.is_traced((points, parameters)):  # With no derivative, all callers share code.
        settings = replace(settings, raises=False)
    return _solved(problem, points, parameters, settings, *assembled)


# Apart, each needs less scratch memory, which the allocator can then keep from call to call.
@partial(fast_jit, in_batches=True)
def _assembled(
    problem: Discretization, points: Array, parameters: Any
) -> tuple[ConstrainedSystem, Vector]:
    return constant(problem).assemble(points, parameters)


@fast_jit
def _solved(
    problem: Discretization,
    points: Array,
    parameters: Any,
    settings: Settings,
    system: ConstrainedSystem,
    load: Vector,
) -> tuple[Vector, Report]:
    residual = Partial(_residual, lax.stop_gradient(problem), points, parameters)
    failure = FAILURES[Status.DERIVATIVE_NOT_CONVERGED] if settings.raises else None
    return solve(residual, system, load, settings.guess, settings.stopping, failure)


def _residual(problem: Discretization, points: Array, parameters: Any, fields: Vector) -> Vector:
    """½ ∂(tr W)/∂u, which is zero at the solution."""
    return jax.grad(lambda u: jnp.trace(energy(problem, points, parameters, u)) / 2)(fields)


class Stationary(NamedTuple):
    energy: Float[Array, "case case"]
    fields: Vector
    """From `stationary_energy`, for a warm start only: their derivative is taken as zero."""
    report: Report


@eqx.filter_custom_jvp
def stationary_energy(
    problem: Discretization, points: Array, parameters: Any, settings: Settings
) -> Stationary:
    """Solve the problem and evaluate W."""
    fields, report = equilibrium(problem, points, parameters, settings)
    return Stationary(energy(problem, points, parameters, fields), fields, report)


@stationary_energy.def_jvp
def _stationary_energy_jvp(primals: tuple, tangents: tuple) -> tuple:
    fields, report = equilibrium(*primals)
    value, slope = _energy_jvp((*primals[:3], fields), tangents)
    result = Stationary(value, lax.stop_gradient(fields), report)
    return result, Stationary(slope, jax.tree.map(lambda _: None, fields), Report(None, None))  # pyright: ignore


def stationary_fields(
    problem: Discretization, points: Array, parameters: Any, settings: Settings
) -> Stationary:
    """Like `stationary_energy`, with differentiable fields. W's derivative still needs no solve."""
    fields, report = equilibrium(problem, points, parameters, settings)
    return Stationary(_energy_at_equilibrium(problem, points, parameters, fields), fields, report)


def _energy_jvp(primals: tuple, tangents: tuple) -> tuple:
    (problem, points, parameters, fields), (_, velocity, change, _) = primals, tangents
    if velocity is None:
        value = energy(problem, points, parameters, fields)
        slope = jnp.zeros_like(value)
    else:
        value, slopes = energy_and_slopes(problem, points, parameters, fields)
        slope = from_pairs(jnp.tensordot(velocity, slopes), len(value))
    if change is not None:
        slope += jax.jvp(lambda p: energy(problem, points, p, fields), (parameters,), (change,))[1]
    return value, slope


_energy_at_equilibrium = eqx.filter_custom_jvp(energy)
_energy_at_equilibrium.def_jvp(_energy_jvp)

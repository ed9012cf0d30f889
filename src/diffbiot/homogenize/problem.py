"""A cell problem as its author states it, and the finite elements that solve it by default."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffbiot.errors import InputError
from diffbiot.fem.assembler import Assembler
from diffbiot.fem.domain import Domain, QuadratureGeometry
from diffbiot.fem.elements import Element
from diffbiot.fem.forms import elasticity_matrices, uniform_flux_loads, without_rounding
from diffbiot.fem.operators import Operator, Subspace
from diffbiot.fem.space import Numbering, Space
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.mirrors import Mirror, Sector
from diffbiot.homogenize.pores import nodes_joined_by_faces
from diffbiot.homogenize.stationary import Discretization, Sample
from diffbiot.homogenize.status import Status
from diffbiot.solvers.sparse import Vectors, take


class CellProblem(eqx.Module):
    """A linear problem on the periodic cell, whose energy gives effective coefficients.

    Subclass it to add physics, and pass an instance to `Homogenizer` in `problems`. The unknown
    is a periodic field on quadratic elements, with one solution for each load case. The subclass
    states the energy density, and diffbiot assembles, solves and differentiates it.

    A subclass is an Equinox module. Its annotated attributes are its constructor's arguments, and
    the coefficients are differentiable in those that are floats or arrays.

    Example:
        >>> class Conduction(CellProblem):
        ...     loads = np.eye(3)
        ...
        ...     def material(self, region, is_fluid):
        ...         return 0.6 if is_fluid else 20.0
        ...
        ...     @staticmethod
        ...     def density(material, a, b):
        ...         return material * (a.load + a.gradient[0]) @ (b.load + b.gradient[0])
        ...
        ...     def coefficients(self, energy, porosity):
        ...         return {"conductivity": energy}
    """

    loads: ClassVar[Any]
    """A NumPy array, or a tuple of them, whose last axis runs over the load cases."""
    components: ClassVar[int] = 1
    """Of the unknown field: 1 for a scalar, or 3 for a vector."""
    _failure: ClassVar[Status] = Status.PROBLEM_NOT_CONVERGED
    _is_odd: ClassVar[Bool[np.ndarray, "case 3"]] = np.zeros((0, 3), dtype=bool)
    """Whether a mirror across each axis reverses each load. Only built-in problems say."""

    @property
    def name(self) -> str:
        """What messages and fields call it. By default, the class's name in lower case."""
        return type(self).__name__.lower()

    def elements(self, cell: Cell) -> Bool[np.ndarray, " element"]:
        """Which of the cell's elements the field lives on. By default, all of them.

        Nothing flows through the faces where those elements end.
        """
        return np.ones(len(cell.elements), dtype=bool)

    def material(self, region: int, is_fluid: bool) -> ArrayLike:
        """What `density` needs to know of one region: a number or an array. By default, 1."""
        return 1.0

    @staticmethod
    @abstractmethod
    def density(material: Any, a: Sample, b: Sample) -> Float[Array, ""]:
        """The energy density of two load cases at one point: symmetric, and linear in each."""

    @abstractmethod
    def coefficients(
        self, energy: Float[Array, "case case"], porosity: Float[Array, ""]
    ) -> dict[str, Any]:
        """The coefficients by name, from the mean of `density` over the whole cell."""

    @property
    def _is_built_in(self) -> bool:
        """Then `density` is right and `coefficients` is linear. A subclass may change either."""
        return type(self).__module__.startswith("diffbiot.")

    def _is_valid(self) -> ArrayLike:
        """A run-time check of what the materials do not cover."""
        return True

    def _allows(self, mirror: Mirror) -> bool:
        """Whether the problem is known to have this symmetry, if the cell has."""
        return self._is_built_in

    def _discretize(self, cell: Cell, sector: Sector) -> Discretization | None:
        """On the sector's elements. None if there is nothing to solve, so that the energy is 0."""
        topology, chosen = topology_of(cell), chosen_elements(self, cell)
        if not chosen.any():
            return None
        element = topology.element.of_order(2)
        numbering = Numbering.of(element, nodes_joined_by_faces(topology, chosen, element))
        numbering = sector.cut(numbering, chosen, self._is_odd, self.components)
        return LagrangeDiscretization(self, cell, chosen & sector.elements, numbering)

    def _point_fields(self, fields: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Names for the solutions, which are given as [point, component, case]."""
        values = fields[0][:, 0] if self.components == 1 else fields[0]
        return {f"{self.name}_corrector_{c + 1}": values[..., c] for c in range(case_count(self))}


def case_count(problem: CellProblem | type[CellProblem]) -> int:
    return np.shape(jax.tree.leaves(problem.loads)[0])[-1]


def coefficient_shapes(problem: CellProblem) -> dict[str, Any]:
    """What the problem's `coefficients` returns, with shapes in place of numbers."""
    energy = jax.ShapeDtypeStruct((case_count(problem),) * 2, float)
    return jax.eval_shape(
        lambda *given: problem.coefficients(*given), energy, jax.ShapeDtypeStruct((), float)
    )


def chosen_elements(problem: CellProblem, cell: Cell) -> Bool[np.ndarray, " element"]:
    chosen = np.asarray(problem.elements(cell))
    if chosen.dtype != bool or chosen.shape != (len(cell.elements),):
        raise InputError(
            f"{type(problem).__name__}.elements must return True or False for each of the "
            f"{len(cell.elements)} elements, not {chosen.dtype} of shape {chosen.shape}."
        )
    return chosen


def quadrature_degree(geometry: Element, field: Element) -> int:
    """Exact for flat elements. On curved ones it is exact for volumes and for uniform stress."""
    if geometry.is_simplex:
        return 3 if geometry.order == 2 else 2 * (field.order - 1)
    return 2 * max(geometry.order, field.order)


class LagrangeDiscretization(Discretization):
    """One continuous field. Its parameters are the materials of the regions that it lives on."""

    domain: Domain
    space: Space
    region: Int[Array, "batch element"]
    assembler: Assembler
    subspace: Subspace
    kind: type[CellProblem] = eqx.field(static=True)
    regions: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        problem: CellProblem,
        cell: Cell,
        chosen: Bool[np.ndarray, " element"],
        numbering: Numbering,
    ) -> None:
        topology, points, element = topology_of(cell), np.asarray(cell.points), numbering.element
        elements = topology.elements[chosen]
        regions, region = np.unique(topology.regions[chosen], return_inverse=True)
        domain = Domain(topology.element, elements, quadrature_degree(topology.element, element))
        self.kind, self.regions = type(problem), tuple(regions.tolist())
        moduli = _checked_moduli(self, problem, cell)

        def reference(geometry: QuadratureGeometry, linear: Element, some: slice) -> np.ndarray:
            return elasticity_matrices(geometry, linear, moduli[region[some]])

        self.assembler = Assembler(
            domain, numbering, points[elements], problem.components, reference
        )
        self.domain = domain
        self.space = Space(domain, numbering)
        self.region = domain.batched(region)
        self.subspace = Subspace.without_constants(numbering)

    @property
    def spaces(self) -> tuple[Space, ...]:
        return (self.space,)

    @property
    def indices(self) -> tuple[Array, Array]:
        return self.space.nodes, self.region

    @property
    def _lanes(self) -> int:
        """Idle cases fill a vector register."""
        return 4 * -(-case_count(self.kind) // 4)

    def parameters(self, problem: CellProblem, cell: Cell) -> Float[Array, "region ..."]:
        return _materials(problem, self.regions, cell.fluid)

    def accepts(self, parameters: Array) -> Bool[Array, ""]:
        return _resist(_moduli_and_loads(self.kind, parameters)[0]).all()

    def zeros(self) -> Vectors:
        return jnp.zeros((self.space.count, self.kind.components, self._lanes))

    def pad(self, fields: Vectors) -> Vectors:
        return fields[..., : case_count(self.kind)]

    def sample(
        self, geometry: QuadratureGeometry, indices: tuple, parameters: Array, padded: Vectors
    ) -> tuple[Array, Sample]:
        nodes, region = indices
        gradient = geometry.field_gradients(self.space.element, take(padded, nodes))
        return take(parameters, region), Sample(gradient, None, self.kind.loads)

    def density(self, properties: Array, a: Sample, b: Sample) -> Float[Array, ""]:
        return self.kind.density(properties, a, b)

    def assemble(self, points: Array, parameters: Array) -> tuple[Operator, Vectors]:
        moduli, fluxes = _moduli_and_loads(self.kind, parameters)
        prestress = -jnp.pad(fluxes, [(0, 0)] * 3 + [(0, self._lanes - fluxes.shape[-1])])

        def kernel(geometry: QuadratureGeometry, region: Array) -> list[Array]:
            stiffness = take(moduli, region)
            return [
                *uniform_flux_loads(geometry, self.space.element, take(prestress, region)),
                *(elasticity_matrices(geometry, e, stiffness) for e in self.assembler.elements),
            ]

        targets = [self.space.target, self.space.target, *self.assembler.targets]
        load, sizes, *matrices = self.domain.assemble(points, kernel, targets, self.region)
        load = without_rounding(self.subspace.free_part(load), sizes)
        return self.assembler.operator(matrices, self.subspace), load


def flux(kind: type[CellProblem], material: Array, sample: Sample) -> Float[Array, "component 3"]:
    """The density's derivative in the other case's gradient, which is its value at unit ones."""
    no_load = jax.tree.map(lambda load: np.zeros(np.shape(load)[:-1]), kind.loads)
    fluxes = jax.vmap(lambda unit: kind.density(material, Sample(unit, None, no_load), sample))
    return fluxes(_unit_gradients(kind)).reshape(-1, 3)


def _unit_gradients(kind: type[CellProblem]) -> Any:
    return np.eye(3 * kind.components).reshape(-1, kind.components, 3)


@eqx.filter_jit
def _materials(problem: CellProblem, regions: tuple[int, ...], fluid: tuple[int, ...]) -> Array:
    materials = [jnp.asarray(problem.material(r, r in fluid), dtype=float) for r in regions]
    if len(shapes := {material.shape for material in materials}) > 1:
        raise InputError(
            f"{type(problem).__name__}.material must give one shape for all regions, not {shapes}."
        )
    return jnp.stack(materials)


@eqx.filter_jit
def _moduli_and_loads(
    kind: type[CellProblem], materials: Array
) -> tuple[Float[Array, "region i 3 k 3"], Float[Array, "region i 3 case"]]:
    """The flux of each unit gradient, and of each load. In elasticity the first is D."""
    units, count = _unit_gradients(kind), case_count(kind)
    gradients = np.concatenate([units, np.zeros((count, *units.shape[1:]))])
    loads = jax.tree.map(
        lambda load: np.pad(
            np.moveaxis(load, -1, 0), [(len(units), 0)] + [(0, 0)] * (load.ndim - 1)
        ),
        kind.loads,
    )

    def of_region(material: Array) -> Array:
        samples = Sample(gradients, None, loads)  # pyright: ignore[reportArgumentType]
        return jax.vmap(lambda sample: flux(kind, material, sample), out_axes=-1)(samples)

    fluxes = jax.vmap(of_region)(materials)
    return fluxes[..., : len(units)].reshape(*fluxes.shape[:3], -1, 3), fluxes[..., len(units) :]


def _resist(moduli: Any) -> Any:
    """Whether each region is symmetric, and stores energy under every gradient or every strain."""
    xp, size = moduli.__array_namespace__(), 3 * moduli.shape[1]
    if size == 9:  # A rotation may cost nothing.
        rotations = np.cross(np.eye(3)[:, None], np.eye(3))
        scale = xp.abs(moduli).max(axis=(1, 2, 3, 4), keepdims=True)
        moduli = moduli + 1e-3 * scale * np.einsum("mij,mkl->ijkl", rotations, rotations)
    matrices = moduli.reshape(-1, size, size)
    skew, largest = (xp.abs(m).max(axis=(1, 2)) for m in (matrices - matrices.mT, matrices))
    if xp is np:
        is_positive = np.linalg.eigvalsh(np.nan_to_num(matrices))[:, 0] > 0
    else:
        is_positive = jnp.isfinite(jnp.linalg.cholesky(matrices)).all(axis=(1, 2))
    return is_positive & (skew <= 1e-9 * largest)


def _checked_moduli(
    discretization: LagrangeDiscretization, problem: CellProblem, cell: Cell
) -> np.ndarray:
    materials = discretization.parameters(problem, cell)
    try:
        moduli = np.asarray(_moduli_and_loads(type(problem), materials)[0])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{type(problem).__name__}.density must return one number from a material of shape "
            f"{materials.shape[1:]} and gradients of shape ({problem.components}, 3): {error}"
        ) from error
    if not (resists := _resist(moduli)).all():
        raise InputError(
            f"In {type(problem).__name__}, the energy of region "
            f"{discretization.regions[resists.argmin()]} is not positive, or not symmetric. "
            "Give it a symmetric and positive material, or leave its elements out in elements()."
        )
    if not problem._is_built_in:
        _check_bilinear(problem, np.asarray(materials), np.abs(moduli).max(axis=(1, 2, 3, 4)))
    return moduli


def _check_bilinear(problem: CellProblem, materials: np.ndarray, sizes: np.ndarray) -> None:
    """Any other density would give wrong coefficients with no sign of it."""
    random = np.random.default_rng(0)

    def draw() -> Sample:
        load = jax.tree.map(lambda load: random.normal(size=load.shape[:-1]), problem.loads)
        return Sample(jnp.asarray(random.normal(size=(problem.components, 3))), None, load)

    for material, size in zip(materials, sizes, strict=True):
        a, b, c = draw(), draw(), draw()
        mixed = jax.tree.map(lambda x, y: x - 2 * y, b, c)
        pairs = ((a, b), (b, a), (a, c), (a, mixed))
        ab, ba, ac, both = (np.asarray(problem.density(material, *pair)) for pair in pairs)
        slack = 1e-9 * (size + np.abs(ab) + np.abs(ac))
        if ab.shape or not max(abs(ab - ba), abs(both - ab + 2 * ac)) <= slack:
            raise InputError(
                f"{type(problem).__name__}.density must return one number that is linear in a, "
                "linear in b, and the same when they swap, such as "
                "material * (a.load + a.gradient[0]) @ (b.load + b.gradient[0])."
            )

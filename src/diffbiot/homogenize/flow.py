"""The Stokes cell problems: a unit force along each axis, with no slip on the pore wall.

With the force f, the velocity ψ and the pressure π of each case, the density

    ∇ψ_c : ∇ψ_d − π_c div ψ_d − π_d div ψ_c − f_c·ψ_d − f_d·ψ_c − r_c r_d

over the channels gives W = −|Y| K. The elements are Taylor and Hood's.

The ripple r is zero except in a hexahedron whose corners all lie on the wall. There the velocity
cannot feel some of the pressure's modes, until the slightest deformation lets them block the flow
and K jumps. So r is a tenth of the pressure's non-linear part, which holds those modes down and
leaves hydrostatic and Poiseuille pressures alone.
"""

import weakref
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse.csgraph import dijkstra

from diffbiot import checks
from diffbiot.fem.assembler import Assembler
from diffbiot.fem.direct import DirectAssembler
from diffbiot.fem.domain import Domain, QuadratureGeometry, trace
from diffbiot.fem.elements import Element
from diffbiot.fem.forms import gradient_matrices, laplace_matrices, mass_matrices
from diffbiot.fem.operators import Operator, SaddlePoint, Subspace
from diffbiot.fem.space import MatrixLayout, Numbering, Space, with_held_row
from diffbiot.geometry.cell import Cell, topology_of
from diffbiot.geometry.mirrors import Sector
from diffbiot.geometry.topology import Topology
from diffbiot.homogenize.pores import Channels, find_channels
from diffbiot.homogenize.problem import CellProblem
from diffbiot.homogenize.stationary import Discretization, Sample
from diffbiot.homogenize.status import Status
from diffbiot.solvers.sparse import BlockMatrix, Vectors, take

CASES = 3
_FEW_PRESSURES = 5000  # too few to hold many pores, so the Darcy cycle would not pay
_LANES = 4  # an idle fourth case fills a vector register
_STRETCHED = 1.9  # the distortion that can triple multigrid's iterations; regular meshes have 1.3
_SAMPLED = 500  # elements, from which it is estimated
_FEW_VELOCITIES = 200  # too few for a second solver to repay its compilation
_PLANNED: dict[int, tuple] = {}
"""What `TaylorHood.for_shape` has set up, for as long as the mesh lives."""

Fields = tuple[Vectors, Vectors]
"""Velocity and pressure."""
Forces = Float[Array, "3 case"]


def _ripples(geometry: QuadratureGeometry, element: Element) -> Float[np.ndarray, "point node"]:
    """The part of each pressure shape function that is not linear, weighted."""
    linear = np.column_stack([np.ones(element.size), element.nodes])
    return 0.1 * geometry.values(element) @ (np.eye(element.size) - linear @ np.linalg.pinv(linear))


class Flow(CellProblem):
    """Stokes flow through the pores that run from cell to cell."""

    has_voids: bool = eqx.field(static=True)
    """Whether some pores have no fluid elements. Then there is no permeability."""

    loads = np.eye(CASES)
    components = 3
    _failure = Status.FLOW_NOT_CONVERGED
    _is_odd = np.eye(CASES, dtype=bool)

    @staticmethod
    def density(material: None, a: Sample, b: Sample) -> Float[Array, ""]:
        (velocity_a, pressure_a, ripple_a), (velocity_b, pressure_b, ripple_b) = a.values, b.values
        work = jnp.tensordot(a.gradient, b.gradient - pressure_b * np.eye(3))
        work -= pressure_a * trace(b.gradient) + ripple_a * ripple_b
        return work - a.load @ velocity_b - b.load @ velocity_a

    def coefficients(self, energy: Array, porosity: Array) -> dict[str, Any]:
        return {"permeability": None if self.has_voids else 0 - energy}

    def _discretize(self, cell: Cell, sector: Sector) -> "TaylorHood | None":
        topology = topology_of(cell)
        channels = None if self.has_voids else find_channels(topology)
        if channels is None:
            return None
        flowing = channels.elements
        channels = channels._replace(
            elements=flowing & sector.elements,
            velocity=sector.cut(channels.velocity, flowing, self._is_odd, 3),
            pressure=sector.cut(channels.pressure, flowing, self._is_odd, 1),
            is_throat=channels.is_throat[sector.elements[flowing]],
        )
        return TaylorHood(topology, np.asarray(cell.points), channels).for_shape(cell.points)

    def _point_fields(self, fields: list[np.ndarray]) -> dict[str, np.ndarray]:
        named = {}
        for case, axis in enumerate("" if self.has_voids else "xyz"):
            named[f"velocity_{axis}"] = fields[0][..., case]
            named[f"pressure_{axis}"] = fields[-1][:, 0, case]
        return named


class TaylorHood(Discretization):
    """Stokes flow on Taylor–Hood elements. The parameters are the forces; the fields, ψ and π."""

    domain: Domain
    velocity: Space
    pressure: Space
    viscous: Assembler | DirectAssembler
    gradient: MatrixLayout
    divergence: MatrixLayout
    throats: MatrixLayout | None
    is_throat: Int[Array, "batch element"]
    darcy: Assembler | DirectAssembler | None
    pressures: Subspace
    directions: Float[Array, "rank 3"]
    dimensions: int = eqx.field(static=True)

    def __init__(self, topology: Topology, points: np.ndarray, channels: Channels) -> None:
        elements, linear = topology.elements[channels.elements], topology.element.of_order(1)
        domain = Domain(topology.element, elements, degree=2 if topology.element.size == 4 else 5)

        def reference(geometry: QuadratureGeometry, element: Element, _: slice) -> np.ndarray:
            return laplace_matrices(geometry, element)

        self.domain = domain
        self.velocity = Space(domain, channels.velocity)
        self.pressure = Space(domain, channels.pressure)
        self.viscous = Assembler(domain, channels.velocity, points[elements], 1, reference)
        self.gradient = MatrixLayout(domain, channels.velocity, channels.pressure)
        self.divergence = MatrixLayout(domain, channels.pressure, channels.velocity)
        self.is_throat = domain.batched(channels.is_throat)
        has_ripples = channels.is_throat.any() and not linear.is_simplex
        self.throats = (
            MatrixLayout(domain, channels.pressure, channels.pressure) if has_ripples else None
        )
        is_large = channels.pressure.count > _FEW_PRESSURES
        unknowns = channels.velocity, channels.pressure
        self.darcy = _darcy_assembler(domain, *unknowns, points[elements]) if is_large else None
        self.pressures = Subspace.without_constants(channels.pressure)
        self.directions = jax.device_put(channels.directions)
        self.dimensions = 2 if topology.is_planar else 3

    def for_shape(self, points: Array) -> "TaylorHood":
        """With factorizations in place of multigrid, if the elements are stretched."""
        nodes = self.velocity.nodes
        is_settled = (
            isinstance(self.viscous, DirectAssembler) or self.velocity.count < _FEW_VELOCITIES
        )
        if is_settled or checks.is_traced((nodes, points)):
            return self
        places, elements = jax.device_get((points, self.domain.nodes))
        elements = elements.reshape(-1, self.domain.geometry.size)
        corners = elements[:: 1 + len(elements) // _SAMPLED, : self.pressure.element.size]
        if not _STRETCHED < _distortion(places[corners, : self.dimensions]) < np.inf:
            return self
        if id(nodes) not in _PLANNED:  # The array is the same in every copy of a set-up.
            with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
                _PLANNED[id(nodes)] = self._for_stretched(places[elements])
            weakref.finalize(nodes, _PLANNED.pop, id(nodes), None)
        return eqx.tree_at(
            lambda own: (own.viscous, own.darcy),
            self,
            _PLANNED[id(nodes)],
            is_leaf=lambda x: x is None,
        )

    def _for_stretched(self, positions: Float[np.ndarray, "element node 3"]) -> tuple:
        """Where the viscous matrix is too large to factorize, Darcy's operator still helps."""
        assert isinstance(self.viscous, Assembler)
        velocity = self.velocity.numbering(self.viscous.mask)
        pressure = self.pressure.numbering(self.pressures.mask)
        viscous = DirectAssembler.of(self.domain, velocity) or self.viscous
        darcy = DirectAssembler.of(self.domain, pressure) or self.darcy
        return viscous, darcy or _darcy_assembler(self.domain, velocity, pressure, positions)

    @property
    def spaces(self) -> tuple[Space, ...]:
        return self.velocity, self.pressure

    def parameters(self, problem: CellProblem, cell: Cell) -> Forces:
        """The unit forces, projected on the directions in which the pores are open.

        Across those a pressure balances the force. On curved elements it would do so only
        nearly, and leave a small permeability where there is none.
        """
        if len(self.directions) == 3:
            return jnp.eye(3)
        open_ = self.directions @ cell.lattice
        return open_.T @ jnp.linalg.solve(open_ @ open_.T, open_)

    @property
    def indices(self) -> tuple[Array, Array, Array]:
        return self.velocity.nodes, self.pressure.nodes, self.is_throat

    def zeros(self) -> Fields:
        velocity = jnp.zeros((self.velocity.count, 3, _LANES))
        return velocity, jnp.zeros((self.pressure.count, 1, _LANES))

    def pad(self, fields: Fields) -> Fields:
        return with_held_row(fields[0][..., :CASES]), fields[1][:, 0, :CASES]

    def sample(
        self, geometry: QuadratureGeometry, indices: tuple, parameters: Forces, padded: Fields
    ) -> tuple[None, Sample]:
        velocity, pressure = map(take, padded, indices[:2])
        gradient = geometry.field_gradients(self.velocity.element, velocity)
        if self.throats:
            ripples = _ripples(geometry, self.pressure.element)
            ripple = jnp.einsum("e,qa,eac->eqc", indices[2], ripples, pressure)
        else:
            ripple = jnp.zeros((*geometry.weights.shape, CASES))
        values = (
            geometry.field_values(self.velocity.element, velocity),
            geometry.field_values(self.pressure.element, pressure),
            ripple,
        )
        return None, Sample(gradient, values, parameters)

    def density(self, properties: None, a: Sample, b: Sample) -> Float[Array, ""]:
        return Flow.density(properties, a, b)

    def assemble(self, points: Array, parameters: Forces) -> tuple[SaddlePoint, Fields]:
        def kernel(geometry: QuadratureGeometry, _: None) -> list[Array]:
            return [
                geometry.weights @ geometry.values(self.velocity.element),
                geometry.weights @ geometry.values(self.pressure.element) ** 2,
                *gradient_matrices(geometry, self.velocity.element, self.pressure.element),
                *(laplace_matrices(geometry, element) for element in self.viscous.elements),
            ]

        parts = (self.velocity, self.pressure, self.gradient, self.divergence)
        targets = [*(part.target for part in parts), *self.viscous.targets]
        volumes, mass, gradient, divergence, *viscous = self.domain.assemble(
            points, kernel, targets
        )
        viscous, volumes = self.viscous.operator(viscous), volumes[:, None, None]
        darcy = self._darcy_operator(points, viscous, volumes)
        system = SaddlePoint(
            viscous,
            self.gradient.matrix(gradient),
            self.divergence.matrix(divergence),
            penalty=self._stabilization(points),
            schur=_SchurPreconditioner(self.pressures, mass[:, None, None], darcy),
        )
        forces = jnp.pad(parameters, [(0, 0), (0, _LANES - CASES)])
        return system, (volumes * forces, self.zeros()[1])

    def _stabilization(self, points: Array) -> BlockMatrix | None:
        def kernel(geometry: QuadratureGeometry, is_throat: Array) -> list[Array]:
            ripples = _ripples(geometry, self.pressure.element)
            return [mass_matrices(geometry.weights * is_throat[:, None], ripples)]

        if self.throats is None:
            return None
        return self.throats.matrix(
            *self.domain.assemble(points, kernel, [self.throats.target], self.is_throat)
        )

    def _darcy_operator(self, points: Array, viscous: Operator, volumes: Array) -> Operator | None:
        """−div(w ∇π). One step of the viscous preconditioner gives a good enough w."""
        if self.darcy is None:
            return None
        w = with_held_row(jnp.abs(viscous.precondition(volumes)))[:, 0, 0]

        def kernel(geometry: QuadratureGeometry, nodes: Array) -> list[Array]:
            floor = 1e-3 * geometry.weights.sum(axis=1) ** (2 / 3)  # if all nodes are on the wall
            mean = take(w, nodes).mean(axis=1) + floor
            matrices = laplace_matrices(geometry, self.pressure.element)
            return [matrices * mean[:, None, None, None, None]]

        return self.darcy.operator(
            self.domain.assemble(points, kernel, self.darcy.targets, self.velocity.nodes)
        )


class _SchurPreconditioner(eqx.Module):
    """The pressure's preconditioner: its mass matrix, and on large or stretched cells Darcy's too.

    The mass matrix serves slowly varying pressures badly. Along a narrow pore the velocity is
    −w ∇π, where −Δw = 1 and w vanishes on the wall. For those pressures the Schur complement is
    therefore Darcy's operator −div(w ∇π). A multigrid cycle on it keeps the iterations from growing
    with the number of pores in a cell.
    """

    subspace: Subspace
    mass: Float[Array, "node 1 1"]
    darcy: Operator | None

    def precondition(self, vector: Vectors) -> Vectors:
        return vector / self.mass + (self.darcy.precondition(vector) if self.darcy else 0)

    def divide_by_diagonal(self, vector: Vectors) -> Vectors:
        return vector / self.mass


def _distortion(corners: Float[np.ndarray, "element corner axis"]) -> float:
    """The mean condition number of the maps from a regular element, which has 1."""
    offsets = corners - corners.mean(axis=1, keepdims=True)
    if not np.isfinite(offsets).all():
        return np.nan
    squares = np.linalg.eigvalsh(offsets.mT @ offsets)
    with np.errstate(all="ignore"):
        return float(np.sqrt(squares.mean(axis=1) * (1 / squares).mean(axis=1)).mean())


def _darcy_assembler(
    domain: Domain, velocity: Numbering, pressure: Numbering, positions: np.ndarray
) -> Assembler:
    depths = _depths(velocity, pressure)

    def reference(geometry: QuadratureGeometry, element: Element, some: slice) -> np.ndarray:
        """With a rough w, which only the coarse levels use."""
        w = depths[some] ** 1.5 * np.asarray(geometry.weights).sum(axis=1) ** (2 / 3)
        return laplace_matrices(geometry, element) * w[:, None, None, None, None]

    return Assembler(domain, pressure, positions, 1, reference)


def _depths(velocity: Numbering, pressure: Numbering) -> Float[np.ndarray, " element"]:
    """About how many elements lie between each one's centre and the wall."""
    on_wall = pressure.nodes[velocity.nodes[:, : pressure.element.size] == velocity.count]
    hops = dijkstra(pressure.graph(), indices=np.unique(on_wall), unweighted=True, min_only=True)
    return np.maximum(hops[pressure.nodes].mean(axis=1), 0.2)
